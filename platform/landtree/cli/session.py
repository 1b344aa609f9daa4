"""What surrounds every command: one display, clean output streams, exit codes and tidying up."""

import json
import os
import signal
import sys
import tempfile
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NoReturn, TextIO

from rich.console import Console

from landtree.cli.display import new_display
from landtree.distributed.session import stop_ray
from landtree.errors import UserError, describe_error, redact_urls
from landtree.storage.workspace import Workspace
from landtree.utils import progress

Result = dict[str, Any]


def run_command(
    work: Callable[[], Result], show: Callable[[Console, Result], None], as_json: bool, workspace: str | None = None
) -> None:
    stopped = 130  # Ray turns Ctrl-C into an exit, with a status of its own.

    def terminate(*_: object) -> NoReturn:
        nonlocal stopped
        raise SystemExit(stopped := 143)

    signal.signal(signal.SIGTERM, terminate)
    with tempfile.TemporaryFile("w+", errors="replace") as log, _diverted_to(log) as (output, terminal):
        status, message, result = 0, "", {}
        try:
            with new_display(terminal, terminal if as_json else output) as display, progress.shown_on(display):
                result = work()
        except UserError as error:
            status, message = 2, f"Error: {error}"
        except (KeyboardInterrupt, SystemExit):
            status, message = stopped, "Interrupted. Run the same command again to go on."
        except Exception as error:
            print(traceback.format_exc(), file=sys.stderr)
            status, message = 1, f"Failed: {describe_error(error)}"
        finally:
            for interruption in (signal.SIGINT, signal.SIGTERM):  # A second Ctrl-C must not cut this short.
                signal.signal(interruption, signal.SIG_IGN)
            folder = _keep_log(log, workspace) if status == 1 else None
            stop_ray(folder and folder / "ray")
        if status:
            print(message + (f"\nThe logs are in {folder}" if folder else ""), file=terminal, flush=True)
    if status:
        sys.exit(status)
    if as_json:
        print(json.dumps(result, allow_nan=False))
    else:
        show(Console(markup=False, emoji=False, highlight=False), result)


def _keep_log(log: TextIO, workspace: str | None) -> Path | None:
    with suppress(OSError, UserError):
        sys.stderr.flush()
        folder = Workspace.at(workspace).logs / f"{time.strftime('%Y%m%d-%H%M%S')}-{os.getpid()}"
        folder.mkdir(parents=True)
        log.seek(0)
        (folder / "landtree.log").write_text(redact_urls(log.read()), encoding="utf-8")
        return folder
    return None


@contextmanager
def _diverted_to(log: TextIO) -> Iterator[tuple[TextIO, TextIO]]:
    """Sends all that libraries and child processes print to `log`. Yields the real standard streams."""
    saved = [os.dup(1), os.dup(2)]
    for descriptor in (1, 2):
        os.dup2(log.fileno(), descriptor)
    try:
        with (
            os.fdopen(saved[0], "w", closefd=False, errors="replace") as output,
            os.fdopen(saved[1], "w", closefd=False, errors="replace") as terminal,
        ):
            yield output, terminal
    finally:
        sys.stdout.flush()
        sys.stderr.flush()
        for descriptor, original in enumerate(saved, 1):
            os.dup2(original, descriptor)
            os.close(original)
