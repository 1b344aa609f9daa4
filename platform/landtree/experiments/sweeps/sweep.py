"""A sweep's decisions and records: which trial comes next, what became of it, and which one wins."""

import time
from collections import deque
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from typing import Any

from landtree.config.experiments import TuneConfig
from landtree.config.job import Job, without_secrets
from landtree.errors import UserError
from landtree.experiments.context import ExperimentContext
from landtree.experiments.run import Run
from landtree.experiments.sweeps import optuna_search
from landtree.experiments.sweeps.space import own_values, search_space
from landtree.experiments.sweeps.trials import Trial, TrialStore
from landtree.experiments.variants import SAME_GROUND, applicable
from landtree.storage.files import digest, remove_folder
from landtree.training.run_folder import StateFolder
from landtree.training.spec import TrainSpec
from landtree.utils import progress


class Sweep:
    def __init__(self, bench: ExperimentContext, job: Job, fixed: Collection[str] | None = None) -> None:
        self.bench, self.job, self.settings = bench, job, job.tune or TuneConfig()
        self._taxonomy = bench.chip_caches.of(job).taxonomy
        self.space = search_space(job, self._taxonomy, fixed)
        ranges = {key: [own.kind, without_secrets(list(own.values))] for key, own in self.space.items()}
        rules = self.settings.model_dump(include={"prune", "grace", "reduction", "seed"}, exclude_defaults=True)
        self.folder = StateFolder(bench.workspace.sweep(f"{job.name[:60]}-{digest([bench.key(job), ranges, rules])}"))
        self.parent: str | None = None
        self.trial_store = TrialStore(self.folder)

    @property
    def warnings(self) -> list[str]:
        moving = [key for key in self.space if key.partition(".")[0] == "data" and key not in SAME_GROUND]
        return [
            f"Searching {key} changes the splits. The trials are then scored on different ground, and the "
            "winner's test ground may have helped to choose it. Give data.split areas or lists to prevent that."
            for key in moving
        ]

    def open(self, parent: str) -> None:
        """Takes up the ledger as it stands now. The caller holds the folder's lock."""
        self.parent, self.trial_store = parent, TrialStore(self.folder)
        self._waiting = deque(trial for trial in self.trial_store.trials if trial.state == "running" or trial.retry)
        self._spent, self._began = self.folder.read("clock").get("seconds", 0.0), time.monotonic()
        self._scribe = ThreadPoolExecutor(1)  # Trials go on while MLflow is slow or away.

    def close(self, *, finished: bool) -> None:
        self._scribe.shutdown(wait=finished, cancel_futures=True)
        for trial in self.trial_store.trials if finished else ():
            if trial.state == "running":  # Time ran out before a rerun reached it.
                self.end(trial, "stopped", track=False)
            self._track(trial)

    @property
    def seconds(self) -> float:
        return self._spent + time.monotonic() - self._began

    @property
    def out_of_time(self) -> bool:
        """A sweep never ends without a result, so the limit counts once a trial has a score."""
        limit = self.settings.minutes
        return bool(
            limit and self.seconds > 60 * limit and any(trial.value is not None for trial in self.trial_store.trials)
        )

    @property
    def remaining(self) -> int:
        return (
            0 if self.out_of_time else len(self._waiting) + max(0, self.settings.trials - len(self.trial_store.trials))
        )

    def next_trial(self) -> tuple[Trial, TrainSpec] | None:
        """An interrupted trial, or else a new one. Impossible settings are recorded as failed, and passed over."""
        while self.remaining and (trial := self._waiting.popleft() if self._waiting else self._new_trial()):
            trial.state, trial.error, trial.retry = "running", None, False
            self.trial_store.save(trial)
            try:
                self.bench.dry_run(self.job_of(trial))
                return trial, self.run_of(trial).train_spec()
            except UserError as error:
                self.end(trial, "failed", str(error).removeprefix("The job: "))
        return None

    def _new_trial(self) -> Trial | None:
        trials = self.trial_store.trials
        if not trials:
            own = own_values(self.job, self._taxonomy, self.space)
            return Trial(0, without_secrets(own), optuna_search.point_near(self.space, own))
        point = optuna_search.propose(self.space, trials, self.settings.seed)
        if point is None:
            return None
        trial = Trial(len(trials), without_secrets(optuna_search.values_at(self.space, point)), point)
        with suppress(UserError):
            trial.params = without_secrets(self.changes(trial))
        return trial

    def changes(self, trial: Trial) -> dict[str, Any]:
        """From the point, since the stored values have lost their secrets. The first trial is the job itself."""
        return applicable(self.job, optuna_search.values_at(self.space, trial.point)) if trial.number else {}

    def job_of(self, trial: Trial) -> Job:
        return self.job.varied(self.changes(trial))

    def run_of(self, trial: Trial) -> Run:
        folder = self.trial_store.folder_of(trial.number)
        return self.bench.run(self.job_of(trial), folder, f"trial {trial.number}", self.parent)

    def record(self, trial: Trial, scores: list[float]) -> None:
        trial.scores = scores
        self._save(trial)

    def end(self, trial: Trial, state: str, error: str | None = None, retry: bool = False, track: bool = True) -> None:
        earlier = self.trial_store.best
        trial.state, trial.error, trial.retry = state, error, retry
        self._save(trial, track)
        for beaten in (trial, earlier):
            if beaten and beaten is not self.trial_store.best and not beaten.retry:
                remove_folder(self.trial_store.folder_of(beaten.number).checkpoints)

    def _save(self, trial: Trial, track: bool = True) -> None:
        self.trial_store.save(trial)
        self.folder.write("clock", seconds=self.seconds)
        if track:
            self._scribe.submit(self._track, replace(trial))
        ended, best = sum(own.state != "running" for own in self.trial_store.trials), self.trial_store.best
        detail = f"best val {self.job.train.monitor} {best.value:.3f}" if best else ""
        progress.show("Tuning", ended, max(self.settings.trials, len(self.trial_store.trials)), detail)

    def _track(self, trial: Trial) -> None:
        folder = self.trial_store.folder_of(trial.number)
        known, now = folder.read("tracked"), {"parent": self.parent, "state": trial.state}
        if known == now and trial.state != "running":
            return
        try:
            run = self.run_of(trial)
        except UserError:
            return  # Its settings are no valid job, so nothing ran.
        tracked = run.tracked()
        if known != {**now, "state": "running"}:
            tracked.start(run.description)
        tracked.log_epochs(folder.read("history").get("epochs", [])[: len(trial.scores)])
        if trial.state != "running":
            tracked.tag({"landtree.state": trial.state} | ({"landtree.error": trial.error} if trial.error else {}))
            tracked.end("FAILED" if trial.state == "failed" else "FINISHED")
        folder.write("tracked", **now)

    def summary(self, trial: Trial) -> dict[str, Any]:
        run_id = self.trial_store.folder_of(trial.number).read("tracking").get("run_id")
        facts = {"number": trial.number, "params": trial.params, "value": trial.value, "state": trial.state}
        return facts | {"epochs": len(trial.scores), "run_id": run_id, "error": trial.error}
