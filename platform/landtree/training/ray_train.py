"""Running the loop on Ray Train's workers."""

import logging
import shutil
import signal
import tempfile
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import ray
import ray.train
import torch
from ray.train.torch import TorchConfig, TorchTrainer, get_device

from landtree.chips.feed import RayFeed
from landtree.errors import UserError
from landtree.models.catalogue import UserEntries
from landtree.runtime.aws import DriverSettings
from landtree.training.assignment import Assignment
from landtree.training.loop import Loop
from landtree.training.loopback import LoopbackConfig
from landtree.training.placement import Placement


def train_on_ray(assignment: Assignment, placement: Placement) -> None:
    """Returns when the run folder has its outcome. Ray must be running."""
    settings, run = assignment.settings, assignment.run
    run.forget("failure", "progress")
    resources = {"CPU": placement.cpus} | ({"GPU": placement.gpus} if placement.gpus else {})
    scaling = ray.train.ScalingConfig(
        num_workers=settings.workers, use_gpu=placement.gpus > 0, resources_per_worker=resources
    )
    logging.getLogger("ray.train").setLevel(logging.CRITICAL)
    # Checkpoints are ours, so that their format does not change with Ray's. Its own state is scratch.
    scratch = tempfile.mkdtemp(prefix="landtree-")
    backend = "nccl" if scaling.use_gpu else "gloo"
    trainer = TorchTrainer(
        _work,
        train_loop_config={
            "assignment": assignment,
            "threads": placement.threads,
            "memory": placement.memory,
            "carried": [UserEntries(), DriverSettings()],
        },
        scaling_config=scaling,
        torch_config=LoopbackConfig(backend, folder=scratch) if placement.embedded else TorchConfig(backend),
        run_config=ray.train.RunConfig(
            name=f"landtree-{uuid.uuid4().hex[:8]}",
            storage_path=scratch,
            failure_config=ray.train.FailureConfig(max_failures=settings.retries),
        ),
    )
    try:
        with _interruptible():
            trainer.fit()
    except ray.train.TrainingFailedError:
        if not run.read("failure"):
            raise
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    if failure := run.read("failure"):
        raise UserError(failure["message"])


def _work(config: dict[str, Any]) -> None:
    assignment = config["assignment"]
    if assignment.run.read("failure"):
        return  # Ray Train started the workers again, and they would only meet the same mistake.
    torch.set_num_threads(config["threads"])
    device = get_device()
    if device.type == "cuda":
        torch.cuda.set_device(device)
    try:
        Loop(assignment, RayFeed(assignment.store, config["memory"]), device).fit()
    except UserError as error:
        assignment.run.write("failure", message=str(error))
        if assignment.settings.workers > 1:
            raise  # The others may be waiting for this one, and only a failure makes Ray Train stop them.


@contextmanager
def _interruptible() -> Iterator[None]:
    """Ray Train answers Ctrl-C by exiting with status 0, and leaves its handler in place."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SystemExit as stop:
        if stop.code:
            raise
        raise KeyboardInterrupt from None
    finally:
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, handler)
