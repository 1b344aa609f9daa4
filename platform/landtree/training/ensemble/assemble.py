"""Joining trained models into one."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch

from landtree.models.ensemble import Ensemble
from landtree.models.metadata import EnsembleRecord, MemberRecord, ModelMetadata
from landtree.models.model import Model

ENSEMBLE = "ensemble"


def assemble(
    base: ModelMetadata, members: Mapping[str, Model], weights: Mapping[str, float], offsets: list[float]
) -> Model:
    """Builds the ensemble of these members. `base` describes its task, its classes and its inputs."""
    names = sorted(members, key=lambda name: -weights[name])
    records = [MemberRecord(name=name, weight=weights[name], metadata=members[name].metadata) for name in names]
    changes = _describe(base, records) | {"ensemble": EnsembleRecord(members=records, offsets=offsets)}
    with torch.random.fork_rng(devices=[]):
        model = Model(base.model_copy(update=changes))
    assert isinstance(model.network, Ensemble)
    for name, module in zip(names, model.network.members, strict=True):
        module.get_submodule("network").load_state_dict(members[name].network.state_dict())
    return model.to(members[names[0]].device)


def _describe(base: ModelMetadata, records: Sequence[MemberRecord]) -> dict[str, Any]:
    """Returns the `architecture` and the `job`. Where one model's settings are expected, the first member's stand."""
    voters = [record.metadata.architecture for record in records if record.weight]
    first = records[0].metadata
    method = first.architecture["method"] if len(voters) == 1 else {"name": ENSEMBLE}
    backbones = "+".join(dict.fromkeys(voter["backbone"]["name"] for voter in voters))
    backbone = first.architecture["backbone"] | {"name": backbones}
    architecture = first.architecture | base.architecture | {"method": method, "backbone": backbone}
    job = base.job | {"model": first.job["model"], "train": first.job["train"] | base.job["train"]}
    return {"architecture": architecture, "job": job}
