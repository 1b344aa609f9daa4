"""The end of a run: its calibrated model, its final scores and the samples for its report."""

from typing import Any

import torch

from landtree.evaluation.calibration import calibrate_and_score
from landtree.evaluation.evaluator import Evaluator
from landtree.models.model import Model
from landtree.training.checkpoints import Position, prune_checkpoints
from landtree.training.history import throughput
from landtree.training.report_samples import collect_report_samples
from landtree.training.spec import TrainSpec
from landtree.training.state import TrainingState


def write_outcome(
    spec: TrainSpec,
    model: Model,
    state: TrainingState,
    *,
    val: Evaluator | None,
    test: Evaluator | None,
    resumed_from_epoch: int | None,
    dtype: torch.dtype,
    workers: list[dict[str, Any]],
) -> None:
    """Calibrates and saves the model, and then writes `outcome`, which marks the run as finished.

    Args:
        spec: The run.
        model: It holds the weights of the best epoch.
        state: The run's history and best epoch.
        val: All workers' predictions on the validation split, if there is one.
        test: The same for the test split.
        resumed_from_epoch: The epochs that were complete at the start, or None if it started afresh.
        dtype: The type that it computed in.
        workers: The summary of each worker's loader.
    """
    assert state.best is not None
    scores = calibrate_and_score(model, val, test)
    model.save(spec.run.model)
    samples = collect_report_samples(model, spec.store)
    spec.run.write_report_samples(samples.arrays)
    spec.run.write(
        "outcome",
        epochs=len(state.history),
        best_epoch=state.best.epoch,
        resumed_from_epoch=resumed_from_epoch,
        precision=str(dtype).removeprefix("torch."),
        workers=workers,
        training=throughput(state.history),
        parameters=sum(parameter.numel() for parameter in model.network.parameters()),
        chips_per_second=samples.chips_per_second,
        **scores,
    )
    prune_checkpoints(spec.run.checkpoints, Position(len(state.history)), keep=1)
