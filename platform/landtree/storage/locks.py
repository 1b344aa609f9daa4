"""A lock in S3, for processes on different machines. It lapses when its holder stops renewing it."""

import json
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from landtree.errors import ExecutionError
from landtree.storage import s3
from landtree.storage.paths import Url
from landtree.utils import progress

SECONDS_BETWEEN_RENEWALS = 5.0
RENEWALS_MISSED = 8


@contextmanager
def leased(file: Url, machine: str, on_wait: Callable[[], None]) -> Iterator[None]:
    """The caller holds this machine's own lock, so a lease from this machine is that of a dead process."""
    holder = {"machine": machine, "holder": uuid.uuid4().hex}

    def write(version: str | None) -> None:
        s3.put_if(file.host, file.key, json.dumps(holder | {"renewal": uuid.uuid4().hex}).encode(), version)

    def read() -> tuple[dict[str, str], str | None]:
        """Tells too whether a write whose answer was lost arrived."""
        try:
            content, version = s3.get_with_version(file.host, file.key)
        except FileNotFoundError:
            return {}, None
        return json.loads(content), version

    seen, missed = None, 0
    while (found := read())[0].get("holder") != holder["holder"]:
        # Looks are counted rather than seconds, since nobody can renew while S3 is away.
        seen, missed = found[1], missed + 1 if found[1] == seen else 0
        if seen is None or found[0]["machine"] == machine or missed > 5 * RENEWALS_MISSED:
            write(seen)
        else:
            on_wait()
            time.sleep(SECONDS_BETWEEN_RENEWALS / 5)

    released, lost = threading.Event(), threading.Event()
    message = f"Another machine took over {file.parent}, since this one did not answer for a while."

    def renew() -> None:
        while not released.wait(SECONDS_BETWEEN_RENEWALS):
            with suppress(OSError, ValueError):
                content, version = read()
                if content.get("holder") != holder["holder"]:
                    lost.set()
                    return progress.warn(message)
                write(version)

    renewer = threading.Thread(target=renew, daemon=True)
    renewer.start()
    try:
        yield
    finally:
        released.set()
        renewer.join(SECONDS_BETWEEN_RENEWALS)
        with suppress(OSError, ValueError), s3.without_retries():  # Otherwise it lapses.
            if read()[0].get("holder") == holder["holder"]:
                file.unlink()
    if lost.is_set():
        raise ExecutionError(f"{message} Run the same command again for the result.")
