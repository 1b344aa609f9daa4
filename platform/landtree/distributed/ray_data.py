"""Running a function over a list of tasks, as a Ray Data pipeline."""

import logging
import os
import pickle
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from enum import Enum, auto
from functools import partial
from typing import Any

import numpy as np

from landtree.distributed import resources, session
from landtree.distributed.driver_actor import DriverNodeActor
from landtree.distributed.executor import Executor, Item, Result, Server, ServerHandle, WorkerPool
from landtree.distributed.worker_setup import put_for_workers
from landtree.errors import UserError
from landtree.plugins.registry import SOURCES
from landtree.utils.memory import SINGLE_HEAP_ENVIRONMENT, keep_freed_memory

_CALLS_PER_CORE = 12
_MAX_TASKS_PER_CALL = 4
_RESULT_BLOCK_BYTES = 2**20


class RayExecutor(Executor):
    """Uses the cluster that the user names, or starts a private Ray when it is first needed."""

    @property
    def uses_ray(self) -> bool:
        return True

    @property
    def is_one_machine(self) -> bool:
        return session.is_embedded()

    def count_gpus(self, device: str, accelerator: str | None) -> int:
        session.ensure_ray()
        return resources.usable_gpus(device, accelerator, needed=1)

    def pool(self, tasks: int, max_workers: int | None = None) -> WorkerPool:
        session.ensure_ray()
        gpus = resources.usable_gpus(self.device, self.accelerator, 1)
        if gpus:
            size = min(tasks, max_workers or tasks, gpus)
            return WorkerPool(size, threads=1, gpus=1, accelerator=self.accelerator)
        # A worker takes seconds to load torch, so a few tasks are done sooner by one with more threads.
        cores = resources.cores()
        size = max(1, min(max_workers or tasks // 4, tasks, cores))
        threads = max(1, cores // size) if session.is_embedded() else 1
        return WorkerPool(size, threads, gpus=0)

    def map(
        self, function: Callable[[Item], Result], tasks: Sequence[Item], pool: WorkerPool | None = None
    ) -> Generator[Result, None, None]:
        with closing(_run_pipeline(partial(_as_one_piece, function), tasks, pool, ordered=True)) as messages:
            for _, content in messages:
                if isinstance(content, UserError):
                    raise content
                if content is not _Signal.ENDED:
                    yield content

    def stream(
        self, function: Callable[[Item], Iterable[Result]], tasks: Sequence[Item], pool: WorkerPool | None = None
    ) -> Generator[tuple[int, Result], None, None]:
        endings: dict[int, UserError | _Signal] = {}
        first_running = 0
        with closing(_run_pipeline(function, tasks, pool, ordered=False)) as messages:
            for number, content in messages:
                if not isinstance(content, UserError | _Signal):
                    yield number, content
                    continue
                endings[number] = content
                while first_running in endings:
                    ending = endings.pop(first_running)
                    if isinstance(ending, UserError):
                        raise ending
                    first_running += 1

    def serve(self, server: Server[Item, Result]) -> ServerHandle[Item, Result]:
        session.ensure_ray()
        return DriverNodeActor(server)


def task_dataset(tasks: Sequence[Any], blocks: int | None = None) -> Any:
    """The tasks, pickled in the column `task`, by default a block each. It keeps its order and prints nothing."""
    import ray.cloudpickle
    import ray.data

    logging.getLogger("ray.data").setLevel(logging.CRITICAL)
    # A user's source may define its scenes in a script, and such classes travel by value.
    dumps = ray.cloudpickle.dumps if SOURCES.user_entries() else pickle.dumps
    # With `ray.data.range`, each block would take milliseconds to plan, and a whole CPU to make.
    items = [{"number": number, "task": dumps(task)} for number, task in enumerate(tasks)]
    dataset = ray.data.from_items(items, override_num_blocks=blocks or len(items))
    context = dataset.context
    context.enable_progress_bars = False
    context.print_on_execution_start = False
    context.execution_options.preserve_order = True
    if "RAY_DATA_EXECUTION_NO_PROGRESS_TIMEOUT_S" not in os.environ:
        # Ray Data gives up after half an hour without a result, though a busy cluster or a slow reader can take longer.
        context.execution_no_progress_timeout_s = -1
    return dataset


class _Signal(Enum):
    ENDED = auto()


def _as_one_piece(function: Callable[[Item], Result], task: Item) -> list[Result]:
    return [function(task)]


def _run_pipeline(
    function: Callable[[Item], Iterable[Any]], tasks: Sequence[Item], pool: WorkerPool | None, ordered: bool
) -> Generator[tuple[int, Any], None, None]:
    """Yields a task's number with each of its pieces, and last with its `UserError` or ENDED."""
    if not tasks:
        return
    session.ensure_ray()
    # Inside a list, Ray passes the reference on, and does not fetch its value for each call.
    arguments = [[put_for_workers(function)]]
    dataset = _map_on_tasks(tasks, arguments) if pool is None else _map_on_actors(tasks, arguments, pool)
    # Ray Data gathers results up to this size, and a stream's may be small news that should not wait.
    dataset.context.target_max_block_size = _RESULT_BLOCK_BYTES if ordered else 1
    dataset.context.execution_options.preserve_order = ordered
    # Prefetching would hold each result back until later ones are there.
    for batch in dataset.iter_batches(batch_size=None, prefetch_batches=0):
        yield from map(pickle.loads, batch["result"])


def _map_on_tasks(tasks: Sequence[Any], arguments: list[Any]) -> Any:
    import ray.data

    cores = resources.cores()
    embedded = session.is_embedded()
    # A call costs milliseconds in Ray Data, so each takes several tasks where there are many.
    calls = max(min(len(tasks), _CALLS_PER_CORE * cores), len(tasks) // _MAX_TASKS_PER_CALL)
    strategy = ray.data.TaskPoolStrategy(size=min(calls, 2 * (cores + 1)) if embedded else None)
    dataset = task_dataset(tasks, calls).map_batches(_run_batch, fn_args=arguments, compute=strategy, batch_size=None)
    # Within its budget, Ray Data runs one call at a time for the first second, and never queues the next.
    dataset.context.op_resource_reservation_enabled = not embedded
    return dataset


def _map_on_actors(tasks: Sequence[Any], arguments: list[Any], pool: WorkerPool) -> Any:
    import ray.data

    embedded = session.is_embedded()
    strategy = ray.data.ActorPoolStrategy(
        # On a cluster, the pool grows as nodes come free or are added.
        min_size=pool.size if embedded else 1,
        max_size=pool.size,
        # Of a few long tasks, one that queues at a worker leaves another worker idle.
        max_tasks_in_flight_per_actor=1 if len(tasks) < _CALLS_PER_CORE * pool.size else 2,
    )
    return task_dataset(tasks).map_batches(
        _BatchRunner,
        fn_constructor_args=arguments,
        compute=strategy,
        batch_size=1,  # Ray Data wants one where there are GPUs.
        num_cpus=0.5 if embedded else 1,
        num_gpus=pool.gpus or None,
        accelerator_type=pool.accelerator,
        runtime_env={"env_vars": dict(SINGLE_HEAP_ENVIRONMENT)},
    )


class _BatchRunner:
    def __init__(self, references: list[Any]) -> None:
        import ray

        keep_freed_memory()
        _, self.function = ray.get(references[0])

    def __call__(self, batch: dict[str, np.ndarray]) -> Iterator[dict[str, list[bytes]]]:
        for number, task in zip(batch["number"].tolist(), batch["task"], strict=True):
            for piece in self._run_task(task):
                yield {"result": [pickle.dumps((number, piece), pickle.HIGHEST_PROTOCOL)]}

    def _run_task(self, task: bytes) -> Iterator[Any]:
        try:
            yield from self.function(pickle.loads(task))
        except UserError as error:
            yield error
        else:
            yield _Signal.ENDED


def _run_batch(batch: dict[str, np.ndarray], references: list[Any]) -> Iterator[dict[str, list[bytes]]]:
    yield from _BatchRunner(references)(batch)
