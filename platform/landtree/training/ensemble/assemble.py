"""Joining trained models into one."""

from collections.abc import Mapping
from typing import Any

import torch

from landtree.models.ensemble import Ensemble
from landtree.models.metadata import EnsembleRecord, MemberRecord, ModelMetadata
from landtree.models.model import Model

ENSEMBLE = "ensemble"


def describe_architecture(method: str, backbone: str) -> dict[str, Any]:
    """Returns what stands for an ensemble's architecture in lookups. Its levels always follow from its leaves."""
    return {"backbone": {"name": backbone}, "method": {"name": method}, "decode": "bottom-up", "flips": False}


def assemble(
    base: ModelMetadata, members: Mapping[str, Model], weights: Mapping[str, float], offsets: list[float]
) -> Model:
    """Builds the ensemble of these members. `base` describes its task, its classes and its inputs."""
    names = sorted(members, key=lambda name: -weights[name])
    records = [MemberRecord(name=name, weight=weights[name], metadata=members[name].metadata) for name in names]
    voters = [record.metadata.architecture for record in records if record.weight]
    method = voters[0]["method"]["name"] if len(voters) == 1 else ENSEMBLE
    backbone = "+".join(dict.fromkeys(voter["backbone"]["name"] for voter in voters))
    changes = {
        "architecture": describe_architecture(method, backbone),
        "ensemble": EnsembleRecord(members=records, offsets=offsets),
    }
    with torch.random.fork_rng(devices=[]):
        model = Model(base.model_copy(update=changes))
    assert isinstance(model.network, Ensemble)
    for name, module in zip(names, model.network.members, strict=True):
        module.get_submodule("network").load_state_dict(members[name].network.state_dict())
    return model.to(members[names[0]].device)
