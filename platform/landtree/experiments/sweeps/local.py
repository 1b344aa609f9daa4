"""Running a sweep's trials one after another in this process."""

import logging
from collections.abc import Generator
from contextlib import closing

from landtree.errors import ConfigError
from landtree.experiments.sweeps.controller import SweepController
from landtree.experiments.sweeps.sweep import Sweep
from landtree.training.build_trainer import EpochTrainer
from landtree.training.history import History, is_finished, monitored_scores
from landtree.training.launch.failures import FailureRecord
from landtree.training.launch.local import InProcessLauncher, check_local_concurrency, check_local_training
from landtree.training.spec import TrainSpec


def check_local_sweep(sweep: Sweep) -> None:
    """Refuses a sweep in which any trial would need Ray."""
    check_local_training(sweep.job.train)
    check_local_concurrency(sweep.settings, "tune")
    if max(sweep.train_values("workers")) > 1:
        raise ConfigError("--local runs one worker. Take train.workers out of tune.space, or leave --local out.")


def run_trials_locally(controller: SweepController) -> None:
    """Runs the remaining trials. One that fails is recorded, and the next one starts."""
    with InProcessLauncher(controller.sweep.job.train) as launcher:
        while started := controller.next_trial():
            trial, spec = started
            with closing(_train_or_fail(launcher, spec, len(trial.scores))) as steps:
                while not trial.has_ended:
                    step = next(steps)
                    if isinstance(step, FailureRecord):
                        controller.report_failure(trial, step)
                    else:
                        controller.report_epoch(trial, monitored_scores(step), is_last=is_finished(spec.settings, step))


def _train_or_fail(
    launcher: InProcessLauncher, spec: TrainSpec, reported_epochs: int
) -> Generator[History | FailureRecord, None, None]:
    """Catches the errors of training alone. An error in keeping the sweep's records ends the sweep."""
    try:
        with launcher.open_trainer(spec) as trainer:
            yield from train_by_epoch(trainer, reported_epochs)
    except Exception as error:
        logging.getLogger("landtree").debug("A trial failed", exc_info=True)
        yield FailureRecord.from_error(error)


def train_by_epoch(trainer: object, reported_epochs: int) -> Generator[History, None, None]:
    """Resumes a trial, and yields its history after each epoch that the sweep has not yet heard of."""
    assert isinstance(trainer, EpochTrainer)  # A sweep refuses an ensemble.
    trainer.resume()
    if len(trainer.history) > reported_epochs or is_finished(trainer.settings, trainer.history):
        yield trainer.history  # A kill came between the checkpoint and the trial's record.
    for _ in trainer.epochs():
        yield trainer.history
