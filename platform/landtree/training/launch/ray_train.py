"""Running the loop on Ray Train's workers."""

import logging
import os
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
from ray.train.v2.api.config import ScalingConfig

from landtree.chips.loading.loader import RayChipLoader
from landtree.config.train import TrainConfig
from landtree.distributed import resources
from landtree.distributed.session import private_folder
from landtree.errors import ExecutionError, UserError
from landtree.models.device import setup_device
from landtree.plugins.payload import PluginPayload
from landtree.storage.aws import DriverSettings
from landtree.training.checkpoints import checkpoints_in
from landtree.training.launch.loopback import LoopbackConfig
from landtree.training.launch.resources import RunResources
from landtree.training.spec import TrainSpec
from landtree.training.trainer import Trainer
from landtree.utils.memory import ONE_HEAP

# The share of a node's object store in which workers may keep their chips.
_KEPT_SHARE = 0.4


def scaling_of(settings: TrainConfig, placement: RunResources) -> ScalingConfig:
    """GPU workers are packed, for the links within a node. CPU workers are spread, for its memory bandwidth."""
    elastic = (settings.min_workers or settings.workers) < settings.workers
    return ScalingConfig(
        num_workers=(settings.min_workers or 1, settings.workers) if elastic else settings.workers,
        use_gpu=placement.gpus > 0,
        resources_per_worker=placement.worker,
        placement_strategy="PACK" if placement.gpus else "SPREAD",
        elastic_resize_monitor_interval_s=float(os.environ.get("LANDTREE_RESIZE_SECONDS") or 60),
    )


def train_on_ray(assignment: TrainSpec, placement: RunResources) -> None:
    """Returns when the run folder has its outcome. Ray must be running."""
    run = assignment.run
    run.forget("failure", "progress")
    logging.getLogger("ray.train").setLevel(logging.CRITICAL)
    while True:
        reached = max(checkpoints_in(run.checkpoints), default=(0, 0))
        try:
            _fit(assignment, placement)
            break
        except ray.train.TrainingFailedError as error:
            if run.read("failure"):
                break
            # A long run on spot machines loses many. Only failures that let it get nowhere end it.
            if not assignment.settings.retries or max(checkpoints_in(run.checkpoints), default=(0, 0)) <= reached:
                causes = getattr(error, "worker_failures", {}).values()
                raise next(
                    (cause for cause in causes if isinstance(cause, UserError | ExecutionError)), error
                ) from None
    if failure := run.read("failure"):
        raise (UserError if failure["mistake"] else ExecutionError)(failure["message"])


def _fit(assignment: TrainSpec, placement: RunResources) -> None:
    # Checkpoints are ours, so that their format does not change with Ray's. Its own state is scratch.
    with (
        tempfile.TemporaryDirectory(prefix="landtree-", dir=private_folder(), ignore_cleanup_errors=True) as scratch,
        _interruptible(),
    ):
        TorchTrainer(
            _work,
            train_loop_config={
                "assignment": assignment,
                "placement": placement,
                "carried": [PluginPayload(), DriverSettings()],
            },
            scaling_config=scaling_of(assignment.settings, placement),
            torch_config=process_group(placement, scratch),
            run_config=ray.train.RunConfig(  # type: ignore[call-arg]  # Its types are those of the first Ray Train.
                name=f"landtree-{uuid.uuid4().hex[:8]}",
                storage_path=scratch,
                worker_runtime_env={"env_vars": dict(ONE_HEAP)},
                failure_config=ray.train.FailureConfig(max_failures=assignment.settings.retries),
            ),
        ).fit()


def process_group(placement: RunResources, scratch: str) -> TorchConfig:
    backend = "nccl" if placement.gpus else "gloo"
    return LoopbackConfig(backend, folder=scratch) if placement.embedded else TorchConfig(backend)


def _work(config: dict[str, Any]) -> None:
    assignment, placement = config["assignment"], config["placement"]
    if assignment.run.read("failure"):
        return  # Ray Train started the workers again, and they would only meet the same trouble.
    node = resources.live_nodes()[ray.get_runtime_context().get_node_id()]
    sharers = ray.train.get_context().get_local_world_size() * placement.at_once
    feed = RayChipLoader(assignment.store, _KEPT_SHARE * node.get("object_store_memory", 0) / sharers)
    try:
        device = setup_device(placement.threads, placement.gpus > 0)
        if placement.gpus:
            torch.cuda.set_device(device := get_device())
        Trainer(assignment, feed, device).fit()
    except (UserError, ExecutionError) as error:
        try:
            assignment.run.write("failure", message=str(error), mistake=isinstance(error, UserError))
        except ExecutionError:
            raise error from None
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
