"""A function over a list of tasks, as a Ray Data pipeline."""

import logging
import os
import pickle
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial
from typing import Any, TypeVar

import numpy as np

from landtree.distributed import resources, session
from landtree.errors import UserError
from landtree.storage.aws import DriverSettings
from landtree.utils.memory import ONE_HEAP, keep_freed_memory

_CALLS_PER_CORE, _MOST_TASKS_A_CALL = 12, 4
_BYTES_SENT_AT_ONCE = 2**20
Task = TypeVar("Task")
Result = TypeVar("Result")


@dataclass(frozen=True)
class WorkerPool:
    """Long-lived workers, for work that must first load a model."""

    size: int
    threads: int
    gpus: int
    accelerator: str | None = None

    @classmethod
    def for_tasks(
        cls, tasks: int, most: int | None = None, device: str = "auto", accelerator: str | None = None
    ) -> "WorkerPool":
        session.ensure_ray()
        if gpus := resources.usable_gpus(device, accelerator, 1):
            return cls(min(tasks, most or tasks, gpus), threads=1, gpus=1, accelerator=accelerator)
        # A worker takes seconds to load torch, so a few tasks are done sooner by one with more threads.
        size = max(1, min(most or tasks // 4, tasks, resources.cores()))
        return cls(size, threads=max(1, resources.cores() // size) if session.is_embedded() else 1, gpus=0)


def task_dataset(tasks: Sequence[Any], blocks: int | None = None) -> Any:
    """The tasks, pickled in the column `task`, by default a block each. It keeps its order and prints nothing."""
    import ray.data

    logging.getLogger("ray.data").setLevel(logging.CRITICAL)
    # With `ray.data.range`, each block would take milliseconds to plan, and a whole CPU to make.
    items = [{"number": number, "task": pickle.dumps(task)} for number, task in enumerate(tasks)]
    dataset = ray.data.from_items(items, override_num_blocks=blocks or len(items))
    context = dataset.context
    context.enable_progress_bars = False
    context.print_on_execution_start = False
    context.execution_options.preserve_order = True
    if "RAY_DATA_EXECUTION_NO_PROGRESS_TIMEOUT_S" not in os.environ:
        # Ray Data gives up after half an hour without a result, though a busy cluster or a slow reader can take longer.
        context.execution_no_progress_timeout_s = -1
    return dataset


def map_tasks(
    function: Callable[[Task], Result], tasks: Sequence[Task], pool: WorkerPool | None = None
) -> Generator[Result, None, None]:
    """Yields the results in the order of the tasks. A UserError in a task is raised here as itself."""
    with closing(_messages(partial(_whole, function), tasks, pool, ordered=True)) as messages:
        for _, content in messages:
            if isinstance(content, UserError):
                raise content
            if content is not _Signal.ENDED:
                yield content


def _whole(function: Callable[[Task], Result], task: Task) -> list[Result]:
    return [function(task)]


def stream_tasks(
    function: Callable[[Task], Iterable[Result]], tasks: Sequence[Task], pool: WorkerPool | None = None
) -> Generator[tuple[int, Result], None, None]:
    """For a function that yields its result in pieces: each piece as soon as it is there, with its task's number.

    A UserError is raised once the tasks before its own have ended, so that their work is not lost.
    """
    ends: dict[int, UserError | _Signal] = {}
    awaited = 0
    with closing(_messages(function, tasks, pool, ordered=False)) as messages:
        for number, content in messages:
            if not isinstance(content, UserError | _Signal):
                yield number, content
                continue
            ends[number] = content
            while awaited in ends:
                if isinstance(end := ends.pop(awaited), UserError):
                    raise end
                awaited += 1


class _Signal(Enum):
    ENDED = auto()


def _messages(
    function: Callable[[Task], Iterable[Any]], tasks: Sequence[Task], pool: WorkerPool | None, ordered: bool
) -> Generator[tuple[int, Any], None, None]:
    """A task's number with each of its pieces, and last with its UserError or ENDED."""
    if not tasks:
        return
    session.ensure_ray()
    import ray.data

    work = [[ray.put((DriverSettings(), function))]]
    if pool is None:
        # A call costs milliseconds in Ray Data, so each takes several tasks where there are many.
        calls = max(min(len(tasks), _CALLS_PER_CORE * resources.cores()), len(tasks) // _MOST_TASKS_A_CALL)
        alone = session.is_embedded()
        strategy = ray.data.TaskPoolStrategy(size=min(calls, 2 * (resources.cores() + 1)) if alone else None)
        dataset = task_dataset(tasks, calls).map_batches(_run_once, fn_args=work, compute=strategy, batch_size=None)
        # Within its budget, Ray Data runs one call at a time for the first second, and never queues the next.
        dataset.context.op_resource_reservation_enabled = not alone
    else:
        # On a cluster, the pool grows as nodes come free or are added.
        least = pool.size if session.is_embedded() else 1
        # Of a few long tasks, one that queues at a worker leaves another worker idle.
        queued = 1 if len(tasks) < _CALLS_PER_CORE * pool.size else 2
        dataset = task_dataset(tasks).map_batches(
            _Runner,
            fn_constructor_args=work,
            compute=ray.data.ActorPoolStrategy(
                min_size=least, max_size=pool.size, max_tasks_in_flight_per_actor=queued
            ),
            batch_size=1,  # Ray Data wants one where there are GPUs.
            num_cpus=0.5 if session.is_embedded() else 1,
            num_gpus=pool.gpus or None,
            accelerator_type=pool.accelerator,
            runtime_env={"env_vars": dict(ONE_HEAP)},
        )
    # Ray Data gathers results up to this size, and a stream's may be small news that should not wait.
    dataset.context.target_max_block_size = _BYTES_SENT_AT_ONCE if ordered else 1
    dataset.context.execution_options.preserve_order = ordered
    # Prefetching would hold each result back until later ones are there.
    for batch in dataset.iter_batches(batch_size=None, prefetch_batches=0):
        yield from map(pickle.loads, batch["result"])


class _Runner:
    def __init__(self, references: list[Any]) -> None:
        import ray

        keep_freed_memory()
        _, self.function = ray.get(references[0])

    def __call__(self, batch: dict[str, np.ndarray]) -> Iterator[dict[str, list[bytes]]]:
        for number, task in zip(batch["number"].tolist(), batch["task"], strict=True):
            for piece in self._attempt(task):
                yield {"result": [pickle.dumps((number, piece), pickle.HIGHEST_PROTOCOL)]}

    def _attempt(self, task: bytes) -> Iterator[Any]:
        try:
            yield from self.function(pickle.loads(task))
        except UserError as error:
            yield error
        else:
            yield _Signal.ENDED


def _run_once(batch: dict[str, np.ndarray], references: list[Any]) -> Iterator[dict[str, list[bytes]]]:
    yield from _Runner(references)(batch)
