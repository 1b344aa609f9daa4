"""Training in reused Ray actors, so that a small run pays for no process start and no import of torch."""

import gc
import queue
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Self

import ray

from landtree.errors import UserError
from landtree.plugins.payload import PluginPayload
from landtree.storage.aws import DriverSettings
from landtree.training.launch.failures import FailureRecord
from landtree.training.launch.launcher import Launcher
from landtree.training.launch.local import build_local_trainer
from landtree.training.launch.resources import RunResources
from landtree.training.spec import TrainSpec
from landtree.utils.memory import keep_freed_memory


class ActorPool(Launcher):
    """One actor for each run that trains at once. An actor gets work only once it runs, so none waits for a node."""

    is_thread_safe = True

    def __init__(self, resources: RunResources) -> None:
        self.resources = resources
        self.concurrency = resources.at_once
        self._idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._actors: list[Any] = []
        self._closed = threading.Event()
        self._lock = threading.Lock()

    def __enter__(self) -> Self:
        for _ in range(self.concurrency):
            self._start_actor()
        return self

    def close(self) -> None:
        with self._lock:
            self._closed.set()
            for actor in self._actors:
                with suppress(Exception):
                    ray.kill(actor)
        self._idle.put(None)  # Wakes a thread that waits for an actor.

    def fit(self, spec: TrainSpec) -> None:
        self.call(fit_in_actor, spec, self.resources, retries=spec.settings.retries)

    def call(self, function: Callable[..., Any], *arguments: Any, retries: int = 0) -> Any:
        """Calls the function in an idle actor. If that dies, it tries another, up to `retries` times."""
        while True:
            actor = self._take_idle_actor()
            worker_setup = [PluginPayload(), DriverSettings()]
            try:
                result = ray.get(actor.run.remote(worker_setup, function, *arguments))
            except ray.exceptions.RayError as error:
                # After a failure of CUDA or of memory, the process cannot be trusted with the next run.
                self._replace_actor(actor)
                if isinstance(error, ray.exceptions.RayTaskError) or retries == 0:
                    raise FailureRecord.from_error(error).to_error() from error
                retries -= 1
                continue
            self._idle.put(actor)
            if isinstance(result, FailureRecord):
                raise result.to_error()
            return result

    def _take_idle_actor(self) -> Any:
        actor = self._idle.get()
        if self._closed.is_set():
            self._idle.put(None)  # Wakes the next thread that waits.
            raise KeyboardInterrupt
        return actor

    def _start_actor(self) -> None:
        bundle = self.resources.actor_bundle
        options: Any = {
            "num_cpus": bundle.get("CPU", 0),
            "num_gpus": bundle.get("GPU", 0),
            "memory": bundle.get("memory"),
            "accelerator_type": self.resources.accelerator if "GPU" in bundle else None,
        }
        actor: Any = ray.remote(_PoolActor).options(**options).remote()
        self._actors.append(actor)
        actor.ready.remote().future().add_done_callback(lambda _: self._idle.put(actor))

    def _replace_actor(self, actor: Any) -> None:
        with self._lock:
            if self._closed.is_set():
                raise KeyboardInterrupt
            ray.kill(actor)
            self._actors.remove(actor)
            self._start_actor()


class _PoolActor:
    def ready(self) -> None:
        """Returns once Ray has found room for the actor."""

    def run(self, worker_setup: Any, function: Callable[..., Any], *arguments: Any) -> Any:
        """Calls the function. Unpickling `worker_setup` has already installed the plug-ins and the S3 settings."""
        try:
            return function(*arguments)
        except UserError as error:
            return FailureRecord.from_error(error)  # Returned, since an actor that raises is replaced.
        finally:
            free_run_memory()


def fit_in_actor(spec: TrainSpec, resources: RunResources) -> None:
    """Trains a run of one worker in the actor itself, and hands a run of several to Ray Train."""
    if resources.on_ray_train:
        from landtree.training.launch.ray_train import RayTrainLauncher

        RayTrainLauncher(resources).fit(spec)
    else:
        keep_freed_memory()
        build_local_trainer(spec, resources.threads, resources.use_gpu).fit()


def free_run_memory() -> None:
    """Frees what the last run holds, in an actor that the next run will reuse."""
    gc.collect()  # An optimiser and its schedule refer to each other, and hold the device's memory.
    gc.freeze()  # The imported modules need not be searched again.
