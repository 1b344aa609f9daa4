"""A job's untrained model, and trying it out before any worker starts."""

from typing import Any

import safetensors.torch
import torch

from landtree.chips.store.store import ChipStore
from landtree.config.job import Job, without_secrets
from landtree.models.input_spec import InputSpec
from landtree.models.losses.multilabel_targets import LabelSets
from landtree.models.losses.targets import Targets
from landtree.models.metadata import ModelMetadata
from landtree.models.model import Model
from landtree.models.network import Network, explain_build_errors, require_task
from landtree.models.preprocessing import Preprocessing
from landtree.models.pretrained import pretrained_weights
from landtree.models.transfer_learning import (
    PinnedModel,
    source_record,
    source_weights,
    with_source_normalisation,
    with_source_parts,
)
from landtree.plugins.registry import METHODS
from landtree.taxonomy import Taxonomy
from landtree.training.optim import class_weights
from landtree.utils import progress


def build_metadata(job: Job, taxonomy: Taxonomy, store: ChipStore, source: PinnedModel | None = None) -> ModelMetadata:
    inputs, record = store.manifest.inputs, source and source_record(source, store.manifest.inputs.bands)
    return ModelMetadata(
        task=job.task,
        classes=taxonomy.to_json(),
        architecture=without_secrets((with_source_parts(job.model, source) if source else job.model).complete()),
        chip=store.manifest.chip,
        inputs=with_source_normalisation(inputs, record) if record else inputs,
        job=job.record() | {"tune": None, "grid": None},
        data_fingerprint=store.manifest.fingerprint,
        patches=store.manifest.patches,
        source=record,
        preprocessing=Preprocessing.from_data_section(job.record()["data"]),
    )


def check_options(job: Job, taxonomy: Taxonomy) -> None:
    """Refuses the settings that do not suit the tree. Unlike `dry_run_model`, it is cheap enough for every cell."""
    require_task(job.model, job.task)
    class_weights(job.train, taxonomy, [0] * len(taxonomy.nodes))
    with torch.random.fork_rng(devices=[]):
        METHODS[job.model.method.name](1, taxonomy, job.model.method.options()).plan(job.train.epochs)


def dry_run_model(
    job: Job,
    taxonomy: Taxonomy,
    bands: list[str],
    chip: int,
    source: PinnedModel | None = None,
    *,
    sensor: str | None = None,
    time: Any = None,
) -> bytes | None:
    """Runs the network once, so that an impossible job fails now. Returns the weights that it starts from, if any."""
    progress.show("Trying the network")
    check_options(job, taxonomy)
    layout, batch = InputSpec.of(job.task, bands, chip), min(2, job.train.batchnorm_batch_size)
    architecture, weights = with_source_parts(job.model, source) if source else job.model, {}
    with explain_build_errors(architecture, chip, batch), torch.random.fork_rng(devices=[]), torch.no_grad():
        network = Network(architecture, taxonomy, layout, source_record(source, bands) if source else None)
        if source or architecture.backbone.pretrained:
            weights = source_weights(network, source) if source else pretrained_weights(network, bands)
            network.load_state_dict(weights, strict=False)
        weights = {name: value.contiguous().clone() for name, value in weights.items()}
        images = torch.randn(batch, len(bands), chip, chip)
        if job.task == "multilabel":
            network(images, LabelSets(taxonomy, torch.ones(batch, len(taxonomy.nodes))))
        else:
            network(images, Targets(taxonomy, torch.zeros((batch, chip, chip) if layout.dense else (batch,))))
    return safetensors.torch.save(weights) if weights else None


def build_model(description: ModelMetadata, seed: int, weights: bytes | None) -> Model:
    torch.manual_seed(seed)
    model = Model(description)
    if weights is not None:
        model.network.load_state_dict(model.network.state_dict() | safetensors.torch.load(weights))
    return model
