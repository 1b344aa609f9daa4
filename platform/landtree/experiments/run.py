"""One job from its chips to a registered model, with an MLflow run that survives interruptions."""

import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from landtree.chips.store.store import ChipStore
from landtree.config.job import Job
from landtree.errors import UserError
from landtree.evaluation.metrics import flatten_metrics
from landtree.models.metadata import ModelMetadata
from landtree.models.transfer_learning import PinnedModel
from landtree.storage.files import lock, remove_folder
from landtree.storage.paths import Location
from landtree.taxonomy import Taxonomy
from landtree.training.build_model import build_metadata
from landtree.training.history import data_wait_warnings
from landtree.training.run_folder import REPORT_SAMPLES_FILE, RunFolder, StateFolder
from landtree.training.spec import TrainSpec
from landtree.utils import progress

if TYPE_CHECKING:
    from landtree.registry.connection import Connection
    from landtree.registry.tracking import TrackedRun

_SECONDS_BETWEEN_LOOKS = {True: 0.5, False: 5}


def tracked_run(
    connection: "Connection", folder: StateFolder, experiment: str, title: str, parent: str | None = None
) -> "TrackedRun":
    """The folder's MLflow run. Its token is stored first, so that a kill after the run's creation loses nothing."""
    from landtree.registry.tracking import TrackedRun

    known = folder.read("tracking")
    tracked = TrackedRun.find(connection, experiment, known.get("run_id"), known.get("token"))
    if tracked is None:
        known = {"token": uuid.uuid4().hex}
        folder.write("tracking", **known)
        tracked = TrackedRun.create(connection, experiment, title, known["token"], parent)
    if known.get("run_id") != tracked.run_id:
        folder.write("tracking", token=known["token"], run_id=tracked.run_id)
    return tracked


@contextmanager
def ends_run(tracked: "TrackedRun") -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        with suppress(Exception):  # The first error is the one to report.
            tracked.end("FAILED" if isinstance(error, Exception) else "KILLED")
        raise
    tracked.end("FINISHED")


@dataclass
class Run:
    job: Job
    taxonomy: Taxonomy
    store: ChipStore
    folder: RunFolder
    title: str
    parent: str | None
    connection: Callable[[], "Connection"]
    initial_weights: Callable[[], Location | None]
    source: PinnedModel | None

    @cached_property
    def description(self) -> ModelMetadata:
        return build_metadata(self.job, self.taxonomy, self.store, self.source)

    def train_spec(self) -> TrainSpec:
        return TrainSpec(self.description, self.job.train, self.store, self.folder, self.initial_weights())

    def tracked(self) -> "TrackedRun":
        return tracked_run(self.connection(), self.folder, self.job.name, self.title, self.parent)

    def known_run_id(self) -> str | None:
        with suppress(Exception):
            return self.folder.read("tracking").get("run_id")
        return None

    def discard(self) -> None:
        with lock(self.folder.path):
            self.folder.forget("outcome", "tracking")
            remove_folder(self.folder.path)

    def complete(self, fit: Callable[[TrainSpec], None], *, shown: bool = False) -> dict[str, Any]:
        """Does whatever is left. `fit` returns when the folder has its outcome. `shown` shows its progress."""
        with lock(self.folder.path):
            assignment = None if self.folder.read("outcome") else self.train_spec()
            tracked = self.tracked()
            model_uri = tracked.registered_uri()
            if assignment or model_uri is None or not tracked.is_finished():
                with ends_run(tracked):
                    tracked.start(self.description)
                    if assignment:
                        with self._followed(tracked, shown):
                            fit(assignment)
                    if shown:
                        progress.show("Registering the model")
                    model_uri = self._register(tracked)
            outcome = self.folder.read("outcome")
        resumed = outcome["resumed_from_epoch"] if assignment else None
        identity = {"run_id": tracked.run_id, "model_uri": model_uri}
        return identity | outcome | {"resumed_from_epoch": resumed, "reused": not assignment}

    def advice(self) -> list[str]:
        """For a finished run, what to change if it waited for its data."""
        outcome = self.folder.read("outcome")
        streamed, direct = (any(own.get(name) for own in outcome["workers"]) for name in ("streamed", "direct"))
        return data_wait_warnings(outcome["training"], streamed, not self.store.is_local, direct)

    @contextmanager
    def _followed(self, tracked: "TrackedRun", shown: bool) -> Iterator[None]:
        """The driver logs for the workers, so that they need no access to MLflow."""
        stopped, last = threading.Event(), dict[str, Any]()
        self.folder.forget("progress")

        def show() -> None:
            nonlocal last
            if (state := self.folder.read("progress")) and state != last:
                progress.show(**(last := state))

        def log() -> None:
            tracked.log_epochs(self.folder.read("history").get("epochs", []))

        def repeat(look: Callable[[], None]) -> None:
            while not stopped.wait(_SECONDS_BETWEEN_LOOKS[shown]):
                with suppress(Exception):  # What S3 or MLflow does not answer now is logged at a later look.
                    look()

        followers = [threading.Thread(target=repeat, args=[look], daemon=True) for look in [log, show][: 1 + shown]]
        for follower in followers:
            follower.start()
        try:
            yield
        finally:
            stopped.set()
        for follower in followers:
            follower.join()

    def _register(self, tracked: "TrackedRun") -> str:
        outcome, history = self.folder.read("outcome"), self.folder.read("history").get("epochs", [])
        if not outcome:
            raise UserError(f"The workers' results did not arrive in {self.folder.path}. Every node must share it.")
        tracked.log_epochs(history)
        scores = {"best_epoch": outcome["best_epoch"], "parameters": outcome["parameters"]}
        for split, prefix in (("val", "best.val"), ("test", "test")):
            scores |= flatten_metrics(outcome[split], prefix) if outcome[split] else {}
        tracked.log_scores(scores, outcome["best_epoch"])
        files = [self.folder.path / name for name in ("outcome.json", "history.json", REPORT_SAMPLES_FILE)]
        return tracked.register(self.folder.model, files, self.description, outcome)
