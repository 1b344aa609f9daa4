"""A job's untrained model, and the dry run that tries it before any worker starts."""

import safetensors.torch
import torch
from torch import Tensor

from landtree.chips.store.store import ChipStore
from landtree.config.job import Job, without_secrets
from landtree.evaluation.metrics import check_metrics
from landtree.models.config import ModelConfig
from landtree.models.input_spec import InputSpec, TimeSteps
from landtree.models.losses.build import build_losses, build_targets, dummy_labels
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
from landtree.training.class_weights import class_weights
from landtree.training.transforms import ChipBatch
from landtree.training.transforms.checks import dry_run_transforms, placeholder_band_info
from landtree.utils import progress

_TRANSFORM_TRIAL_CHIPS = 4


def build_metadata(job: Job, taxonomy: Taxonomy, store: ChipStore, source: PinnedModel | None = None) -> ModelMetadata:
    """Describes the model that a job trains on a store. `source` is the model that it is transferred from, if any."""
    inputs = store.manifest.inputs
    source_model = None
    if source is not None:
        source_model = source_record(source, inputs.bands)
        inputs = with_source_normalisation(inputs, source_model)
    return ModelMetadata(
        task=job.task,
        classes=taxonomy.to_json(),
        architecture=without_secrets(_resolve_architecture(job, source).complete()),
        chip=store.manifest.chip,
        inputs=inputs,
        job=job.record() | {"tune": None, "grid": None},
        data_fingerprint=store.manifest.fingerprint,
        patches=store.manifest.patches,
        source=source_model,
        preprocessing=Preprocessing.from_data_section(job.record()["data"]),
    )


def build_model(metadata: ModelMetadata, seed: int, weights: bytes | None) -> Model:
    """Builds a model with seeded random weights, and loads over them any that `dry_run_model` gave."""
    torch.manual_seed(seed)
    model = Model(metadata)
    if weights is not None:
        model.network.load_state_dict(model.network.state_dict() | safetensors.torch.load(weights))
    return model


def check_options(job: Job, taxonomy: Taxonomy) -> None:
    """Refuses settings that do not suit the task or the tree. Unlike a dry run, it is cheap enough for every trial."""
    require_task(job.model, job.task)
    check_metrics(job.train.extra_metrics, job.task_spec)
    class_weights(job.train, taxonomy, [0] * len(taxonomy.nodes))
    with torch.random.fork_rng(devices=[]):
        method = METHODS[job.model.method.name](1, taxonomy, job.model.method.options())
        method.plan(job.train.epochs)


def dry_run_model(
    job: Job,
    taxonomy: Taxonomy,
    bands: list[str],
    chip: int,
    source: PinnedModel | None = None,
    *,
    sensor: str | None = None,
    time: TimeSteps | None = None,
) -> bytes | None:
    """Runs the transforms, the network and the loss once on random chips, so that an impossible job fails now.

    Args:
        job: The job to try.
        taxonomy: Its class tree.
        bands: The names of its chips' channels.
        chip: The side of its chips in pixels.
        source: The model that it is transferred from, if any.
        sensor: The images' sensor, if it is known.
        time: The steps of the series, if the images are one.

    Returns:
        The pretrained or transferred weights that training starts from, in the safetensors format, or None.
    """
    progress.show("Trying the network")
    check_options(job, taxonomy)
    architecture = _resolve_architecture(job, source)
    input_spec = InputSpec.of(job.task, bands, chip, sensor=sensor, time=time)
    batch_size = min(2, job.train.batchnorm_batch_size)
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        if job.train.augment.transforms:
            inputs = placeholder_band_info(bands, sensor=sensor, time=time, added=int(job.task_spec.has_object_mask))
            chips = _make_random_chips(job, taxonomy, input_spec, _TRANSFORM_TRIAL_CHIPS)
            dry_run_transforms(job.train.augment, inputs, chips)
        with explain_build_errors(architecture, chip, batch_size):
            source_model = None if source is None else source_record(source, bands)
            network = Network(architecture, taxonomy, input_spec, source_model)
            weights = _load_initial_weights(network, bands, source)
            chips = _make_random_chips(job, taxonomy, input_spec, batch_size)
            losses = build_losses(job.train.loss)
            network(chips.images, build_targets(job.task_spec, taxonomy, chips.labels, losses=losses))
    return safetensors.torch.save(weights) if weights else None


def _resolve_architecture(job: Job, source: PinnedModel | None) -> ModelConfig:
    return job.model if source is None else with_source_parts(job.model, source)


def _load_initial_weights(network: Network, bands: list[str], source: PinnedModel | None) -> dict[str, Tensor]:
    """Loads transferred or pretrained weights. Returns copies, since a forward pass changes batch-norm statistics."""
    if source is not None:
        weights = source_weights(network, source)
    elif network.architecture.backbone.pretrained:
        weights = pretrained_weights(network, bands)
    else:
        return {}
    network.load_state_dict(weights, strict=False)
    return {name: tensor.contiguous().clone() for name, tensor in weights.items()}


def _make_random_chips(job: Job, taxonomy: Taxonomy, input_spec: InputSpec, count: int) -> ChipBatch:
    side = input_spec.chip
    return ChipBatch(
        images=torch.randn(count, input_spec.bands, side, side),
        valid=torch.ones(count, side, side, dtype=torch.bool),
        labels=dummy_labels(job.task_spec, taxonomy, count, side).to(torch.int16),
        tiled=torch.arange(count) % 2 == 1 if job.task_spec.has_object_mask else None,
    )
