"""How many optimiser steps a run will take, and the warning that they are too few."""

from landtree.chips.loading.sampler import BatchSampler
from landtree.config.train import TrainConfig

_MIN_STEPS = 200
_ADVISED_STEPS = 600


def few_steps_warnings(settings: TrainConfig, training_chips: int) -> list[str]:
    """Returns a warning that names the cure, if the run has too few steps for a network to learn."""
    batch_sampler = BatchSampler(
        chips=training_chips,
        batch_size=settings.batch_size,
        workers=settings.workers,
        seed=settings.seed,
        micro_batches=settings.accumulate,
        fills_batches=settings.window is not None,
    )
    steps = settings.steps or settings.epochs * batch_sampler.steps
    if steps >= _MIN_STEPS:
        return []
    return [
        f"A network seldom learns much in fewer than {_MIN_STEPS} optimiser steps, and this run has {steps}. "
        f"Set train.steps={_ADVISED_STEPS}."
    ]
