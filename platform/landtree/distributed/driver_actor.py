"""A process on the driver's node that workers hand their results to, so that these do not pass through the driver."""

from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any, Generic

from landtree.distributed.executor import Item, Result, Server
from landtree.distributed.worker_setup import put_for_workers
from landtree.errors import ExecutionError, LandtreeError

_MAX_PENDING_REQUESTS = 8
_CLOSE_TIMEOUT_SECONDS = 3


class DriverNodeActor(Generic[Item, Result]):
    """Serves one request at a time, from any worker that has a copy of this handle. It reserves no CPU."""

    def __init__(self, server: Server[Item, Result]) -> None:
        import ray

        this_node = {"ray.io/node-id": ray.get_runtime_context().get_node_id()}
        actor_class: Any = ray.remote(_ServerActor).options(num_cpus=0, label_selector=this_node)
        self._actor = actor_class.remote(put_for_workers(server))

    def map(self, requests: Iterable[Item]) -> Iterator[Result]:
        """The responses in order. The next requests are made while the actor is busy."""
        pending = deque[Any]()
        for request in requests:
            pending.append(self._actor.serve.remote(request))
            while pending and (len(pending) > _MAX_PENDING_REQUESTS or _is_ready(pending[0])):
                yield _get_response(pending.popleft())
        yield from map(_get_response, pending)

    def close(self) -> None:
        import ray

        with suppress(ray.exceptions.RayError):
            ray.get(self._actor.close.remote(), timeout=_CLOSE_TIMEOUT_SECONDS)
        ray.kill(self._actor)


def _is_ready(reference: Any) -> bool:
    import ray

    ready, _ = ray.wait([reference], timeout=0)
    return bool(ready)


def _get_response(reference: Any) -> Any:
    import ray

    try:
        response = ray.get(reference)
    except ray.exceptions.RayActorError as error:
        raise ExecutionError(
            "The process that writes the results died, perhaps for lack of memory. Run the same command again."
        ) from error
    if isinstance(response, LandtreeError):
        raise response
    return response


class _ServerActor:
    def __init__(self, setup_and_server: tuple[Any, Server[Any, Any]]) -> None:
        _, self._server = setup_and_server

    def serve(self, request: Any) -> Any:
        try:
            return self._server(request)
        except LandtreeError as error:  # Ray would bury the message in a traceback.
            return error

    def close(self) -> None:
        self._server.close()
