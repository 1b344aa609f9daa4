"""A function over a list of tasks, as a Ray Data pipeline."""

import logging
import pickle
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from landtree.errors import UserError
from landtree.runtime import capacity, cluster
from landtree.runtime.aws import DriverSettings
from landtree.runtime.memory import keep_freed_memory

_CALLS_PER_CORE, _MOST_TASKS_A_CALL = 12, 4
_BYTES_SENT_AT_ONCE = 2**20
Task = TypeVar("Task")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Pool:
    """Long-lived workers, for work that must first load a model."""

    size: int
    threads: int
    gpus: int
    accelerator: str | None = None

    @classmethod
    def for_tasks(
        cls, tasks: int, most: int | None = None, device: str = "auto", accelerator: str | None = None
    ) -> "Pool":
        cluster.ensure_ray()
        if gpus := capacity.usable_gpus(device, accelerator, 1):
            return cls(min(tasks, most or tasks, gpus), threads=1, gpus=1, accelerator=accelerator)
        # A worker takes seconds to load torch, so a few tasks are done sooner by one with more threads.
        size = max(1, min(most or tasks // 4, tasks, capacity.cores()))
        return cls(size, threads=max(1, capacity.cores() // size) if cluster.is_embedded() else 1, gpus=0)


def numbers(count: int, blocks: int | None = None, **placing: Any) -> Any:
    """A data set of the numbers below `count`, by default a block each, that keeps its order and prints nothing."""
    import ray.data
    from ray.data._internal.datasource.range_datasource import RangeDatasource

    logging.getLogger("ray.data").setLevel(logging.CRITICAL)
    # Each of `ray.data.range`'s tasks needs a whole CPU, and waits for ever where workers hold them all.
    source = RangeDatasource(count, column_name="id")
    dataset = ray.data.read_datasource(source, override_num_blocks=blocks or count, **placing)
    context = dataset.context
    context.enable_progress_bars = False
    context.print_on_execution_start = False
    context.execution_options.preserve_order = True
    return dataset


def map_tasks(
    function: Callable[[Task], Result], tasks: Sequence[Task], pool: Pool | None = None
) -> Generator[Result, None, None]:
    """Yields the results in the order of the tasks. A UserError in a task is raised here as itself."""
    return stream_tasks(partial(_whole, function), tasks, pool)


def _whole(function: Callable[[Task], Result], task: Task) -> list[Result]:
    return [function(task)]


def stream_tasks(
    function: Callable[[Task], Iterable[Result]], tasks: Sequence[Task], pool: Pool | None = None
) -> Generator[Result, None, None]:
    """The same for a function that yields its result in pieces, so that no process holds all of it."""
    if not tasks:
        return
    cluster.ensure_ray()
    import ray.data

    # Each task is unpickled only by the worker that runs it.
    work = [[ray.put((DriverSettings(), function)), ray.put(_Packed([pickle.dumps(task) for task in tasks]))]]
    if pool is None:
        # Ray Data leaves a gap between a worker's calls, so each call takes several tasks where there are many.
        calls = max(min(len(tasks), _CALLS_PER_CORE * capacity.cores()), len(tasks) // _MOST_TASKS_A_CALL)
        # One more than the cores works while another waits for the disk.
        strategy = ray.data.TaskPoolStrategy(size=min(calls, capacity.cores() + 1) if cluster.is_embedded() else None)
        dataset = numbers(len(tasks), calls).map_batches(_run_once, fn_args=work, compute=strategy, batch_size=None)
    else:
        # On a cluster, the pool grows as nodes come free or are added.
        least = pool.size if cluster.is_embedded() else 1
        # Of a few long tasks, one that queues at a worker leaves another worker idle.
        queued = 1 if len(tasks) < _CALLS_PER_CORE * pool.size else 2
        dataset = numbers(len(tasks), num_cpus=0, compute=ray.data.TaskPoolStrategy(size=1)).map_batches(
            _Runner,
            fn_constructor_args=work,
            compute=ray.data.ActorPoolStrategy(
                min_size=least, max_size=pool.size, max_tasks_in_flight_per_actor=queued
            ),
            batch_size=1,  # Ray Data wants one where there are GPUs.
            num_cpus=0.5 if cluster.is_embedded() else 1,
            num_gpus=pool.gpus or None,
            accelerator_type=pool.accelerator,
        )
    dataset.context.target_max_block_size = _BYTES_SENT_AT_ONCE
    # Prefetching would hold each result back until later ones are there.
    for batch in dataset.iter_batches(batch_size=None, prefetch_batches=0):
        for packed in batch["result"]:
            result = pickle.loads(packed)
            if isinstance(result, UserError):
                raise result
            yield result


class _Packed:
    """Byte strings as arrays, which Ray's object store shares without copying."""

    def __init__(self, items: list[bytes]) -> None:
        self.content = np.frombuffer(b"".join(items), dtype=np.uint8)
        self.bounds = np.cumsum([0, *map(len, items)])

    def __getitem__(self, index: int) -> bytes:
        return self.content[self.bounds[index] : self.bounds[index + 1]].tobytes()


class _Runner:
    def __init__(self, references: list[Any]) -> None:
        import ray

        keep_freed_memory()
        (_, self.function), self.tasks = ray.get(references)

    def __call__(self, batch: dict[str, np.ndarray]) -> Iterator[dict[str, list[bytes]]]:
        for index in batch["id"]:
            for piece in self._attempt(index):
                yield {"result": [pickle.dumps(piece, pickle.HIGHEST_PROTOCOL)]}

    def _attempt(self, index: int) -> Iterator[Any]:
        try:
            yield from self.function(pickle.loads(self.tasks[index]))
        except UserError as error:
            yield error


def _run_once(batch: dict[str, np.ndarray], references: list[Any]) -> Iterator[dict[str, list[bytes]]]:
    yield from _Runner(references)(batch)
