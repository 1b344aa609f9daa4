"""A process on the driver's node that workers hand their results to, so that these do not pass through the driver."""

from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any, Generic, Protocol, TypeVar

from landtree.errors import ExecutionError, UserError
from landtree.storage.aws import DriverSettings

_MOST_UNANSWERED = 8
_SECONDS_TO_CLOSE = 3
Item = TypeVar("Item", contravariant=True)
Answer = TypeVar("Answer", covariant=True)


class Server(Protocol[Item, Answer]):
    def __call__(self, item: Item, /) -> Answer: ...

    def close(self) -> None: ...


class DriverNodeActor(Generic[Item, Answer]):
    """Takes one item at a time, from any worker that has a copy of this handle. It reserves no CPU."""

    def __init__(self, server: Server[Item, Answer]) -> None:
        import ray

        here = {"ray.io/node-id": ray.get_runtime_context().get_node_id()}
        host: Any = ray.remote(_Host).options(num_cpus=0, label_selector=here)
        self._actor = host.remote(ray.put((DriverSettings(), server)))

    def map(self, items: Iterable[Item]) -> Iterator[Answer]:
        """The answers in order. The next items are made while the resident is busy."""
        import ray

        unanswered = deque[Any]()
        for item in items:
            unanswered.append(self._actor.serve.remote(item))
            while unanswered and (len(unanswered) > _MOST_UNANSWERED or ray.wait([unanswered[0]], timeout=0)[0]):
                yield _answer(unanswered.popleft())
        yield from map(_answer, unanswered)

    def close(self) -> None:
        import ray

        with suppress(ray.exceptions.RayError):
            ray.get(self._actor.close.remote(), timeout=_SECONDS_TO_CLOSE)
        ray.kill(self._actor)


def _answer(reference: Any) -> Any:
    import ray

    try:
        answer = ray.get(reference)
    except ray.exceptions.RayActorError as error:
        raise ExecutionError(
            "The process that writes the results died, perhaps for lack of memory. Run the same command again."
        ) from error
    if isinstance(answer, UserError | ExecutionError):
        raise answer
    return answer


class _Host:
    def __init__(self, work: tuple[DriverSettings, Server[Any, Any]]) -> None:
        _, self._server = work

    def serve(self, item: Any) -> Any:
        try:
            return self._server(item)
        except (UserError, ExecutionError) as error:  # Ray would bury the message in a traceback.
            return error

    def close(self) -> None:
        self._server.close()
