"""A trial as Ray Tune runs it: an epoch a step, in an actor that the next trial reuses."""

import gc
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from ray import tune

from landtree.errors import UserError
from landtree.training.history import History, is_finished, monitored_scores
from landtree.training.launch.actor_pool import failure_text, fit_with_resources
from landtree.training.launch.resources import RunResources
from landtree.training.spec import TrainSpec


@dataclass(frozen=True, repr=False)
class TrialConfig:
    """Tune copies, prints and stores a trial's configuration, and looks no further into this."""

    assignment: TrainSpec
    placement: RunResources
    reported: int

    def __deepcopy__(self, _: object) -> "TrialConfig":
        return self


class TrialRunner(tune.Trainable):
    def setup(self, config: dict[str, Any], carried: Any = None) -> None:
        self._order: TrialConfig = config["order"]
        self._epochs = (_on_ray_train if self._order.placement.on_ray_train else _alone)(self._order)

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        self.cleanup()
        gc.collect()  # An optimiser and its schedule refer to each other, and hold the device's memory.
        gc.freeze()  # The imported modules need not be searched again.
        self.setup(new_config)
        return True

    def step(self) -> dict[str, Any]:
        try:
            history = next(self._epochs)
        except Exception as error:
            return {"error": failure_text(error), "retry": not isinstance(error, UserError), "done": True}
        scores, over = monitored_scores(history), is_finished(self._order.assignment.settings, history)
        return {"epoch": len(history), "score": max(scores), "scores": scores, "over": over, "done": over}

    def save_checkpoint(self, checkpoint_dir: str) -> None:
        """The loop keeps its own."""

    def cleanup(self) -> None:
        self._epochs.close()  # type: ignore[attr-defined]


def _alone(order: TrialConfig) -> Iterator[History]:
    from landtree.training.launch.local import single_process_trainer

    loop = single_process_trainer(order.assignment, order.placement)
    loop.resume()
    if len(loop.history) > order.reported or is_finished(loop.settings, loop.history):
        yield loop.history  # A kill came between its checkpoint and the ledger.
    for _ in loop.epochs():
        yield loop.history


def _on_ray_train(order: TrialConfig) -> Iterator[History]:
    """The workers wait for leave before each epoch, so a stopped trial ends at the epoch that was judged."""
    run, reported = order.assignment.run, order.reported
    run.write("pace", allowed=reported + 1)
    with ThreadPoolExecutor(1) as pool:
        job = pool.submit(fit_with_resources, replace(order.assignment, paced=True), order.placement)
        try:
            while True:
                ended, history = job.done(), run.read("history").get("epochs", [])
                if len(history) > reported or (ended and is_finished(order.assignment.settings, history)):
                    reported = len(history)
                    yield history
                    run.write("pace", allowed=reported + 1)
                elif ended:
                    job.result()
                    raise UserError(f"The workers' results did not arrive in {run.path}. Every node must share it.")
                time.sleep(0.1)
        finally:
            with suppress(Exception):
                run.write("pace", allowed=None)
