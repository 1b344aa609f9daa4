"""Sixteen short trials with a TorchTrainer in each, against `landtree tune`. Ray is already up for both."""

import os
import uuid

import ray.train
import torch
from ray import tune
from ray.train.torch import TorchTrainer

import landtree
from benchmarks.harness import Trial
from benchmarks.sites import tiny_job
from landtree.chips.loading.loader import LocalChipLoader
from landtree.distributed.machine import machine_cores
from landtree.training.build_model import build_metadata
from landtree.training.launch.loopback import LoopbackConfig
from landtree.training.run_folder import RunFolder
from landtree.training.spec import TrainSpec
from landtree.training.trainer import Trainer
from tests.generated import store_of

_TRIALS, _RATES = 16, (1e-3, 1e-1)


def measure(trial: Trial) -> dict:
    """The reference runs the same loop on the same chips, a trial a core, and neither tracks nor registers."""
    folder, search = trial.folder, {"trials": _TRIALS, "prune": False, "space": {"train.lr": {"log": [*_RATES]}}}
    job = tiny_job(folder).override({"train.epochs": 2, "tune": search})
    store = store_of(job, folder)
    metadata, settings = build_metadata(job, job.tree(), store), job.train
    landtree.prepare(job, workspace=folder / "workspace", local=False)

    def work(config: dict) -> None:
        torch.set_num_threads(1)
        spec = TrainSpec(metadata, settings.model_copy(update=config), store, RunFolder(folder / uuid.uuid4().hex))
        list(Trainer(spec, LocalChipLoader(store), torch.device("cpu")).epochs())

    def one(config: dict) -> None:
        os.environ["RAY_TRAIN_HEALTH_CHECK_INTERVAL_S"] = "0.1"  # At Ray's default, it would mostly wait.
        TorchTrainer(
            work,
            train_loop_config=config,
            torch_config=LoopbackConfig("gloo", folder=str(folder)),
            run_config=ray.train.RunConfig(name=uuid.uuid4().hex, storage_path=str(folder / "train")),
        ).fit()

    def reference() -> None:
        results = tune.Tuner(
            tune.with_resources(one, {"cpu": 0.1}),
            param_space={"lr": tune.loguniform(*_RATES)},
            tune_config=tune.TuneConfig(num_samples=_TRIALS, max_concurrent_trials=machine_cores(), reuse_actors=True),
            run_config=tune.RunConfig(storage_path=str(folder / "tune"), verbose=0),
        ).fit()
        assert not results.errors, results.errors[0]

    return trial.times(lambda: landtree.tune(job, workspace=folder / "workspace", fresh=True), reference)
