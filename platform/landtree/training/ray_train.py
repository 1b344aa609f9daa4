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
from landtree.config.train import Train
from landtree.errors import UserError
from landtree.models.catalogue import UserEntries
from landtree.runtime import cluster
from landtree.runtime.aws import DriverSettings
from landtree.training.loop import Assignment, Loop
from landtree.training.loopback import LoopbackConfig

# The share of the object store in which the workers may keep their chips.
_KEPT_SHARE = 0.4


def train_on_ray(assignment: Assignment) -> None:
    """Returns when the run folder has its outcome. Ray must be running."""
    settings, run = assignment.settings, assignment.run
    run.forget("failure", "progress")
    scaling, threads = _scaling(settings)
    memory = _KEPT_SHARE * ray.cluster_resources().get("object_store_memory", 0) / settings.workers
    logging.getLogger("ray.train").setLevel(logging.CRITICAL)
    # Checkpoints are ours, so that their format does not change with Ray's. Its own state is scratch.
    scratch = tempfile.mkdtemp(prefix="landtree-")
    backend = "nccl" if scaling.use_gpu else "gloo"
    trainer = TorchTrainer(
        _work,
        train_loop_config={
            "assignment": assignment,
            "threads": threads,
            "memory": memory,
            "carried": [UserEntries(), DriverSettings()],
        },
        scaling_config=scaling,
        torch_config=LoopbackConfig(backend, folder=scratch) if cluster.is_embedded() else TorchConfig(backend),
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


def _scaling(settings: Train) -> tuple[ray.train.ScalingConfig, int]:
    """What each worker reserves, and its threads. Some CPU stays free, or Ray Data could never feed them."""
    workers, gpus, cores = settings.workers, cluster.gpus(), cluster.cores()
    use_gpu = settings.device == "gpu" or (settings.device == "auto" and gpus > 0)
    if use_gpu and gpus < workers:
        raise UserError(
            f"train.workers is {workers} and each needs a GPU, but Ray has {gpus}. "
            "Lower train.workers, add GPUs, or set train.device to cpu."
        )
    if cluster.is_embedded():
        reserved, threads = 1 / workers, max(1, cores // workers)
    else:
        node_cores = [node["Resources"].get("CPU", 0) for node in ray.nodes() if node["Alive"]]
        reserved = 1.0 if use_gpu else max(1, (cores - max(1, cores // 8)) // workers)
        while reserved > 1 and sum(of_node // reserved for of_node in node_cores) < workers:
            reserved -= 1
        reserved = min(reserved, (cores - 0.5) / workers)
        while reserved < 1 and sum(of_node // reserved for of_node in node_cores) <= workers:
            reserved /= 2
        threads = max(1, int(reserved))
    resources = {"CPU": max(1, int(reserved * 1000)) / 1000} | ({"GPU": 1} if use_gpu else {})
    return ray.train.ScalingConfig(num_workers=workers, use_gpu=use_gpu, resources_per_worker=resources), threads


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
