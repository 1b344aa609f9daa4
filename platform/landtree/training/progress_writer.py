"""The main worker's progress, written by a thread so that a slow bucket holds no step up."""

import threading
import time
from contextlib import suppress
from typing import Any

from landtree.errors import ExecutionError
from landtree.storage import s3
from landtree.training.run_folder import RunFolder

_SECONDS_BETWEEN_WRITES = 1


class ProgressWriter:
    """Writes the run's `progress` document, which the driver shows."""

    def __init__(self, run: RunFolder) -> None:
        self._run = run
        self._last_sent = 0.0
        self._thread: threading.Thread | None = None

    def is_due(self) -> bool:
        """Tells whether the last write is finished, and long enough ago."""
        is_writing = self._thread is not None and self._thread.is_alive()
        return not is_writing and time.monotonic() - self._last_sent > _SECONDS_BETWEEN_WRITES

    def send(self, **progress: Any) -> None:
        """Starts a write, after waiting for any that is under way."""
        self.wait()
        self._last_sent = time.monotonic()
        self._thread = threading.Thread(target=self._write, args=[progress], daemon=True)
        self._thread.start()

    def wait(self) -> None:
        """Waits for the write that is under way, if there is one."""
        if self._thread is not None:
            self._thread.join()

    def _write(self, progress: dict[str, Any]) -> None:
        # A failure is ignored here, because the next checkpoint will meet the same trouble and report it.
        with suppress(OSError, ValueError, ExecutionError), s3.without_waiting_out_outages():
            self._run.write("progress", **progress)
