"""Which of a job's settings apply to a forest."""

from landtree.config.job import Job
from landtree.config.train import TrainConfig
from landtree.errors import ConfigError, format_list
from landtree.models.transfer_learning import PinnedModel
from landtree.utils import progress


def check_forest_job(job: Job, source: PinnedModel | None) -> None:
    """Refuses weights to start from. Settings for networks only get a warning, since a grid may share them."""
    if source is not None or job.model.backbone.pretrained:
        raise ConfigError("A forest is always grown anew. Leave model.from and model.backbone.pretrained out.")
    unused = [f"train.{key}" for key in sorted(job.train.model_fields_set) if key not in TrainConfig.READ_BY_FORESTS]
    if unused:
        progress.warn(f"A forest is not trained by gradients, so it does not use {format_list(unused)}.")


def forest_train_settings(settings: TrainConfig) -> TrainConfig:
    """A forest's run has one epoch."""
    return settings.model_copy(update={"epochs": 1, "steps": None})
