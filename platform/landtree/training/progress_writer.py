"""The leading worker's progress, written beside training so that a slow bucket holds no step up."""

import threading
import time
from contextlib import suppress
from typing import Any

from landtree.errors import ExecutionError
from landtree.storage import s3
from landtree.training.run_folder import RunFolder

_SECONDS_BETWEEN_REPORTS = 1


class ProgressWriter:
    def __init__(self, run: RunFolder) -> None:
        self._run, self._sent = run, 0.0
        self._writer: threading.Thread | None = None

    def is_due(self) -> bool:
        is_busy = self._writer is not None and self._writer.is_alive()
        return not is_busy and time.monotonic() - self._sent > _SECONDS_BETWEEN_REPORTS

    def send(self, **state: Any) -> None:
        self.close()
        self._sent, self._writer = time.monotonic(), threading.Thread(target=self._write, args=[state], daemon=True)
        self._writer.start()

    def close(self) -> None:
        if self._writer is not None:
            self._writer.join()

    def _write(self, state: dict[str, Any]) -> None:
        with (
            suppress(OSError, ValueError, ExecutionError),
            s3.without_retries(),
        ):  # The next checkpoint meets the same trouble.
            self._run.write("progress", **state)
