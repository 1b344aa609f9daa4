"""Reused actors, so that a small run pays for no process start and no import of torch."""

import gc
import queue
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import ray

from landtree.errors import ExecutionError, UserError, describe_error
from landtree.plugins.payload import PluginPayload
from landtree.storage.aws import DriverSettings
from landtree.training.launch.resources import RunResources
from landtree.training.spec import TrainSpec

DIED = "Its process died, as it does when a node is lost or the system runs out of memory."


def fit_with_resources(assignment: TrainSpec, placement: RunResources) -> None:
    if placement.on_ray_train:
        from landtree.training.launch.ray_train import train_on_ray

        train_on_ray(assignment, placement)
    else:
        from landtree.training.launch.local import single_process_trainer

        single_process_trainer(assignment, placement).fit()


class _Worker:
    def ready(self) -> None:
        """Answers once Ray has found room for the actor."""

    def run(self, carried: Any, function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except UserError as error:
            return UserError(str(error))
        finally:
            gc.collect()  # An optimiser and its schedule refer to each other, and hold the device's memory.
            gc.freeze()  # The imported modules need not be searched again.


class ActorPool:
    """`fit` may be called from many threads. An actor takes work only once it runs, so none waits on a missing node."""

    def __init__(self, placement: RunResources) -> None:
        self.placement = placement
        self._idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._all: list[Any] = []
        self._closed, self._lock = threading.Event(), threading.Lock()

    def __enter__(self) -> "ActorPool":
        for _ in range(self.placement.at_once):
            self._add()
        return self

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._closed.set()
            for actor in self._all:
                with suppress(Exception):
                    ray.kill(actor)
        self._idle.put(None)

    def fit(self, assignment: TrainSpec) -> None:
        self.call(fit_with_resources, assignment, self.placement, retries=assignment.settings.retries)

    def call(self, function: Callable[..., Any], *arguments: Any, retries: int = 0) -> Any:
        """Calls again on another actor if this one dies."""
        while True:
            actor = self._idle.get()
            if self._closed.is_set():
                self._idle.put(None)
                raise KeyboardInterrupt
            try:
                result = ray.get(actor.run.remote([PluginPayload(), DriverSettings()], function, *arguments))
            except ray.exceptions.RayError as error:
                # After a failure of CUDA or of memory, the process cannot be trusted with the next run.
                self._replace(actor)
                if isinstance(error, ray.exceptions.RayTaskError) or retries == 0:
                    raise ExecutionError(failure_text(error)) from error
                retries -= 1
                continue
            self._idle.put(actor)
            if isinstance(result, UserError):
                raise result
            return result

    def _add(self) -> None:
        host = self.placement.host
        options: Any = {"num_cpus": host.get("CPU", 0), "num_gpus": host.get("GPU", 0), "memory": host.get("memory")}
        options["accelerator_type"] = self.placement.accelerator if "GPU" in host else None
        actor: Any = ray.remote(_Worker).options(**options).remote()
        self._all.append(actor)
        actor.ready.remote().future().add_done_callback(lambda _: self._idle.put(actor))

    def _replace(self, actor: Any) -> None:
        with self._lock:
            if self._closed.is_set():
                raise KeyboardInterrupt
            ray.kill(actor)
            self._all.remove(actor)
            self._add()


def failure_text(error: BaseException) -> str:
    error = getattr(error, "cause", None) or error
    if isinstance(error, ray.exceptions.RayActorError):  # Ray's text for this guesses at many causes.
        return DIED
    if isinstance(error, UserError | ExecutionError):
        return str(error)
    text = str(error).casefold()
    signs = ("out of memory", "can't allocate memory", "low on memory", "bad_alloc")
    if isinstance(error, MemoryError | ray.exceptions.OutOfMemoryError) or any(sign in text for sign in signs):
        return "Out of memory. Lower train.batch_size or data.chip, or run fewer at once with `concurrency`."
    return describe_error(error)
