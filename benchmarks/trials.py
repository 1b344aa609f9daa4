"""Sixteen short trials with a TorchTrainer in each, against `landtree tune`. Ray is already up for both."""

import os
import uuid

import ray.train
import torch
from ray import tune
from ray.train.torch import TorchTrainer

import landtree
from benchmarks.data import tiny_job
from benchmarks.harness import Harness
from landtree.chips.loading.loader import LocalChipLoader
from landtree.distributed.machine import machine_cores
from landtree.training.build_model import build_metadata
from landtree.training.launch.loopback import LoopbackConfig
from landtree.training.run_folder import RunFolder
from landtree.training.spec import TrainSpec
from landtree.training.trainer import Trainer
from tests.generated import store_of

_TRIALS = 16
_LEARNING_RATE_RANGE = (1e-3, 1e-1)


def measure(harness: Harness) -> dict:
    """The reference runs the same trainer on the same chips, a trial a core, and neither tracks nor registers."""
    folder = harness.folder
    workspace = folder / "workspace"
    sweep = {"trials": _TRIALS, "prune": False, "space": {"train.lr": {"log": list(_LEARNING_RATE_RANGE)}}}
    job = tiny_job(folder).override({"train.epochs": 2, "tune": sweep})
    store = store_of(job, folder)
    metadata = build_metadata(job, job.tree(), store)
    settings = job.train
    landtree.prepare(job, workspace=workspace, local=False)  # Starts Ray.

    # Ray pickles nested functions whole, so its workers need not import this module.
    def train_in_worker(config: dict) -> None:
        torch.set_num_threads(1)
        spec = TrainSpec(metadata, settings.model_copy(update=config), store, RunFolder(folder / uuid.uuid4().hex))
        trainer = Trainer(spec, LocalChipLoader(store), torch.device("cpu"))
        list(trainer.epochs())

    def run_trial(config: dict) -> None:
        os.environ["RAY_TRAIN_HEALTH_CHECK_INTERVAL_S"] = "0.1"  # At Ray's default, it would mostly wait.
        TorchTrainer(
            train_in_worker,
            train_loop_config=config,
            torch_config=LoopbackConfig("gloo", folder=str(folder)),
            run_config=ray.train.RunConfig(name=uuid.uuid4().hex, storage_path=str(folder / "train")),
        ).fit()

    def reference() -> None:
        results = tune.Tuner(
            tune.with_resources(run_trial, {"cpu": 0.1}),
            param_space={"lr": tune.loguniform(*_LEARNING_RATE_RANGE)},
            tune_config=tune.TuneConfig(num_samples=_TRIALS, max_concurrent_trials=machine_cores(), reuse_actors=True),
            run_config=tune.RunConfig(storage_path=str(folder / "tune"), verbose=0),
        ).fit()
        assert not results.errors, results.errors[0]

    def ours() -> None:
        landtree.tune(job, workspace=workspace, fresh=True)

    return harness.compare_times(ours, reference)
