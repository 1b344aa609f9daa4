"""What a submitted job tells its client through its log, which is all that the Jobs API carries back."""

import base64
import json
import zlib
from typing import Any

STARTED = "The cluster is ready for this job."
_RESULT = "landtree-result "


def result_line(result: dict[str, Any]) -> str:
    return _RESULT + base64.b64encode(zlib.compress(json.dumps(result, allow_nan=False).encode())).decode()


def split_log(log: str) -> tuple[list[str], dict[str, Any] | None]:
    """The whole lines that are meant for people, and the result if there is one."""
    lines = log.split("\n")[:-1]
    results = [line.removeprefix(_RESULT) for line in lines if line.startswith(_RESULT)]
    # Ray opens the log with two lines of its own.
    own = [
        line
        for line in lines
        if not line.startswith((_RESULT, "Running entrypoint for job")) and "job_manager.py" not in line
    ]
    return own, json.loads(zlib.decompress(base64.b64decode(results[-1]))) if results else None
