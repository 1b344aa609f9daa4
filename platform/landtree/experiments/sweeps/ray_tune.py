"""Running a sweep's trials on Ray Tune, with ASHA."""

import logging
import math
import shutil
import tempfile
from contextlib import suppress
from types import SimpleNamespace
from typing import Any

from ray import tune
from ray.tune.schedulers import ASHAScheduler, TrialScheduler
from ray.tune.search import Searcher

from landtree.distributed.session import environment, private_folder
from landtree.experiments.sweeps.sweep import Sweep
from landtree.experiments.sweeps.trainable import TrialConfig, TrialRunner
from landtree.experiments.sweeps.trials import Trial
from landtree.plugins.payload import PluginPayload
from landtree.storage.aws import DriverSettings
from landtree.training.launch.actor_pool import DIED, failure_text
from landtree.training.launch.resources import RunResources, resources_for_runs

_TUNE_SETTINGS = {
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "TUNE_DISABLE_STRICT_METRIC_CHECKING": "1",
    "TUNE_GLOBAL_CHECKPOINT_S": "1000000",
    "TUNE_RESULT_BUFFER_LENGTH": "1",
}


class _Link:
    """Tune pickles its searcher, scheduler and callbacks. The sweep has its own record, and stays out of that."""

    def __init__(self, sweep: Sweep, placement: RunResources) -> None:
        self.sweep, self.placement = sweep, placement
        self.trials: dict[str, Trial] = {}
        self.controller: Any = None

    def __deepcopy__(self, _: object) -> "_Link":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return SimpleNamespace, ()


class _Proposer(Searcher):
    def __init__(self, link: _Link) -> None:
        super().__init__("score", "max")
        self.link = link

    def suggest(self, trial_id: str) -> Any:
        found = self.link.sweep.next_trial()
        if found is None:
            return Searcher.FINISHED
        self.link.trials[trial_id] = found[0]
        return {"number": found[0].number, "order": TrialConfig(found[1], self.link.placement, len(found[0].scores))}

    def on_trial_complete(self, trial_id: str, result: dict | None = None, error: bool = False) -> None:
        """`_Recorder` has the cause of an error too."""


class _Pruner(ASHAScheduler):
    """Knows a trial by its number, so that the rungs can be filled again from the ledger."""

    def __init__(self, link: _Link) -> None:
        sweep, self.link = link.sweep, link
        lengths = sweep.space["train.epochs"].values if "train.epochs" in sweep.space else ()
        epochs = max([sweep.job.train.epochs, *lengths])
        grace = min(epochs, sweep.settings.grace or math.ceil(epochs / 4))
        super().__init__("epoch", "score", "max", epochs, grace, sweep.settings.reduction, stop_last_trials=False)
        self._known: set[int] = set()
        for trial in sweep.trial_store.trials:
            for epoch in range(1, len(trial.scores) + 1):
                self._judge(trial.number, {"epoch": epoch, "score": max(trial.scores[:epoch])})

    def _judge(self, number: int, result: dict[str, Any]) -> str:
        named: Any = SimpleNamespace(trial_id=number)
        unused: Any = None
        if number not in self._known:
            self._known.add(number)
            super().on_trial_add(unused, named)
        return super().on_trial_result(unused, named, result)

    def on_trial_add(self, tune_controller: Any, trial: Any) -> None:
        self.link.controller = tune_controller
        super().on_trial_add(tune_controller, trial)

    def on_trial_result(self, tune_controller: Any, trial: Any, result: dict[str, Any]) -> str:
        sweep, own = self.link.sweep, self.link.trials[trial.trial_id]
        poor = self._judge(own.number, result) == TrialScheduler.STOP and sweep.settings.prune
        own.scores = result["scores"]
        if poor or sweep.out_of_time:
            sweep.end(own, "pruned" if poor else "stopped")
            return TrialScheduler.STOP
        sweep.record(own, result["scores"])
        return TrialScheduler.CONTINUE

    def on_trial_complete(self, tune_controller: Any, trial: Any, result: dict[str, Any]) -> None:
        sweep, own = self.link.sweep, self.link.trials[trial.trial_id]
        if result.get("error"):
            sweep.end(own, "failed", result["error"], result["retry"])
        elif own.state == "running":
            self._judge(own.number, result)
            own.scores = result["scores"]
            sweep.end(own, "complete")


class _Recorder(tune.Callback):
    def __init__(self, link: _Link) -> None:
        self.link = link

    def on_trial_error(self, iteration: int, trials: list[Any], trial: Any, **info: Any) -> None:
        own = self.link.trials[trial.trial_id]
        if own.state == "running":
            error = trial.get_pickled_error()
            self.link.sweep.end(own, "failed", failure_text(error) if error else DIED, retry=True)


def run_trials(sweep: Sweep) -> None:
    if not sweep.remaining:
        return
    train, space = sweep.job.train, sweep.space
    most_workers = max([train.workers, *(space["train.workers"].values if "train.workers" in space else ())])
    placement = resources_for_runs(
        train.model_copy(update={"workers": most_workers}),
        sweep.remaining,
        sweep.settings,
        keep_a_core=any(key.partition(".")[0] == "data" for key in space),  # For building further chip stores.
    )
    link, scratch = _Link(sweep, placement), tempfile.mkdtemp(prefix="landtree-", dir=private_folder())
    logging.getLogger("ray.tune").setLevel(logging.CRITICAL)
    # The object store carries these, since Tune writes a configuration to disk.
    runner = tune.with_parameters(TrialRunner, carried=[PluginPayload(), DriverSettings()])
    try:
        with environment(_TUNE_SETTINGS):
            tune.run(
                runner,
                name="sweep",
                search_alg=_Proposer(link),
                scheduler=_Pruner(link),
                callbacks=[_Recorder(link)],
                num_samples=sweep.remaining,
                max_concurrent_trials=placement.at_once,
                resources_per_trial=tune.PlacementGroupFactory([placement.host]),
                reuse_actors=True,
                max_failures=train.retries,
                raise_on_failed_trial=False,
                trial_dirname_creator=lambda trial: trial.trial_id,
                storage_path=scratch,
                verbose=0,
            )
    except BaseException:
        with suppress(Exception):  # Tune would leave its actors holding their cores, and the next sweep waiting.
            link.controller._actor_manager.cleanup()
        raise
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
