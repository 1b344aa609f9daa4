"""A running sweep's decisions and records: which trial comes next, when it stops, and what became of it."""

import math
import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from landtree.config.job import without_secrets
from landtree.errors import UserError
from landtree.experiments.sweeps import optuna_search
from landtree.experiments.sweeps.asha import AshaPruner
from landtree.experiments.sweeps.space import current_values
from landtree.experiments.sweeps.sweep import Sweep
from landtree.experiments.sweeps.trials import Trial, TrialState, TrialStore
from landtree.experiments.variants import rejection_reason
from landtree.storage.files import remove_folder
from landtree.training.launch.failures import FailureRecord
from landtree.training.spec import TrainSpec
from landtree.utils import progress


class StartedTrial(NamedTuple):
    trial: Trial
    spec: TrainSpec


class SweepController:
    """Makes every decision of a sweep, so that it runs alike on Ray Tune and in this process.

    Whatever trains the trials asks `next_trial`, and answers with `report_epoch` or `report_failure`.
    The caller must hold the lock of the sweep's folder.
    """

    def __init__(self, sweep: Sweep) -> None:
        sweep.trial_store = TrialStore(sweep.folder)  # Another process may have added trials before the lock was free.
        self.sweep = sweep
        self._store = sweep.trial_store
        self._interrupted = deque(trial for trial in self._store.trials if not trial.has_ended or trial.retry)
        self._pruner = _build_pruner(sweep)
        self._earlier_seconds = sweep.folder.read("clock").get("seconds", 0.0)
        self._started_at = time.monotonic()
        self._mlflow_thread = ThreadPoolExecutor(1)  # Trials go on while MLflow is slow or away.

    @property
    def remaining(self) -> int:
        """How many trials are still to be resumed or started."""
        if self._is_out_of_time():
            return 0
        return len(self._interrupted) + max(0, self.sweep.settings.trials - len(self._store.trials))

    def next_trial(self) -> StartedTrial | None:
        """Returns an interrupted trial, or else a new one. Impossible settings are recorded as failed trials."""
        while self.remaining:
            trial = self._interrupted.popleft() if self._interrupted else self._propose_trial()
            if trial is None:
                break
            trial.state = "running"
            trial.error = None
            trial.retry = False
            self._store.save(trial)
            try:
                self.sweep.context.dry_run(self.sweep.trial_job(trial))
                return StartedTrial(trial, self.sweep.trial_run(trial).train_spec())
            except UserError as error:
                self.report_failure(trial, replace(FailureRecord.from_error(error), message=rejection_reason(error)))
        return None

    def report_epoch(self, trial: Trial, scores: list[float], *, is_last: bool) -> None:
        """Takes the validation score of each epoch so far. If `trial.has_ended` afterwards, it must train no more."""
        is_behind = self._pruner.report(trial.number, scores)
        trial.scores = scores
        if is_last:
            self._end(trial, "complete")
        elif is_behind and self.sweep.settings.prune:
            self._end(trial, "pruned")
        elif self._is_out_of_time():
            self._end(trial, "stopped")
        else:
            self._save(trial)

    def report_failure(self, trial: Trial, failure: FailureRecord) -> None:
        """Ends a trial. A rerun of the sweep resumes it, unless its settings are at fault."""
        trial.error = failure.message
        trial.retry = not failure.is_user_error
        if failure.is_user_error:
            failure.save(self._store.trial_folder(trial.number))
        self._end(trial, "failed")

    def finish(self) -> None:
        """Ends the trials that are still open, and brings all trials' MLflow runs up to date."""
        self._mlflow_thread.shutdown(wait=True, cancel_futures=True)
        for trial in self._store.trials:
            if not trial.has_ended:  # Time ran out before a rerun reached it.
                self._end(trial, "stopped", log=False)
            self._log_to_mlflow(trial)

    def abort(self) -> None:
        """Stops logging without waiting. A rerun logs what is missing."""
        self._mlflow_thread.shutdown(wait=False, cancel_futures=True)

    def _elapsed_seconds(self) -> float:
        return self._earlier_seconds + time.monotonic() - self._started_at

    def _is_out_of_time(self) -> bool:
        """A sweep never ends without a result, so the limit counts only once a trial has a score."""
        minutes = self.sweep.settings.minutes
        if not minutes or self._elapsed_seconds() <= 60 * minutes:
            return False
        return any(trial.value is not None for trial in self._store.trials)

    def _propose_trial(self) -> Trial | None:
        """The first trial is the job itself. Returns None when the space has no untried point."""
        sweep = self.sweep
        trials = self._store.trials
        if not trials:
            values = current_values(sweep.job, sweep.taxonomy, sweep.space)
            return Trial(0, without_secrets(values), optuna_search.point_near(sweep.space, values))
        point = optuna_search.propose(sweep.space, trials, sweep.settings.seed)
        if point is None:
            return None
        trial = Trial(len(trials), without_secrets(optuna_search.values_at(sweep.space, point)), point)
        with suppress(UserError):  # Values that make no valid job are all shown, beside the reason.
            trial.params = without_secrets(sweep.searched_values(trial))
        return trial

    def _end(self, trial: Trial, state: TrialState, *, log: bool = True) -> None:
        """Only the best trial and those that a rerun will resume keep their checkpoints."""
        previous_best = self._store.best
        trial.state = state
        self._save(trial, log=log)
        for candidate in (trial, previous_best):
            if candidate and candidate is not self._store.best and not candidate.retry:
                remove_folder(self._store.trial_folder(candidate.number).checkpoints)

    def _save(self, trial: Trial, *, log: bool = True) -> None:
        self._store.save(trial)
        self.sweep.folder.write("clock", seconds=self._elapsed_seconds())
        if log:
            self._mlflow_thread.submit(self._log_to_mlflow, replace(trial))  # A copy, since the trial goes on.
        self._show_progress()

    def _show_progress(self) -> None:
        trials = self._store.trials
        best = self._store.best
        ended = sum(trial.has_ended for trial in trials)
        detail = f"best val {self.sweep.job.train.monitor} {best.value:.3f}" if best else ""
        progress.show("Tuning", ended, max(self.sweep.settings.trials, len(trials)), detail)

    def _log_to_mlflow(self, trial: Trial) -> None:
        """Logs what the trial's MLflow run lacks. The trial's folder remembers which state was logged last."""
        folder = self._store.trial_folder(trial.number)
        logged = folder.read("tracked")
        current = {"parent": self.sweep.run_id, "state": trial.state}
        if trial.has_ended and logged == current:
            return
        try:
            run = self.sweep.trial_run(trial)
        except UserError:
            return  # Its settings are no valid job, so nothing ran.
        tracked = run.open_tracked_run()
        if logged != {**current, "state": "running"}:
            tracked.start(run.metadata)
        tracked.log_epochs(run.history()[: len(trial.scores)])
        if trial.has_ended:
            tags: dict[str, str] = {"landtree.state": trial.state}
            if trial.error:
                tags["landtree.error"] = trial.error
            tracked.tag(tags)
            tracked.end("FAILED" if trial.state == "failed" else "FINISHED")
        folder.write("tracked", **current)


def _build_pruner(sweep: Sweep) -> AshaPruner:
    """Returns a pruner that knows the stored trials. The grace is by default a quarter of the longest trial."""
    max_epochs = max(sweep.train_values("epochs"))
    grace = min(max_epochs, sweep.settings.grace or math.ceil(max_epochs / 4))
    pruner = AshaPruner(max_epochs, grace, sweep.settings.reduction)
    for trial in sweep.trial_store.trials:
        pruner.replay(trial.number, trial.scores)
    return pruner
