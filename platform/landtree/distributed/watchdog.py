"""Clears up after a driver that was killed. Ray's agents would live on for a minute, and its folder for ever."""

import json
import shutil
import subprocess
import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import psutil


def with_descendants(processes: Iterable[psutil.Process]) -> list[psutil.Process]:
    tree = []
    for process in processes:
        tree.append(process)
        with suppress(psutil.Error):
            tree += process.children(recursive=True)
    return tree


def kill(processes: Iterable[psutil.Process]) -> None:
    """psutil refuses a process whose id has since gone to another."""
    for process in processes:
        with suppress(psutil.Error):
            process.kill()


def start_watchdog(processes: Iterable[psutil.Process], folder: Path) -> "subprocess.Popen[bytes]":
    """Starts a process that kills these and removes the folder once this process has ended, in whatever way.

    It learns of that end because its standard input closes.
    """
    start_times = []
    for process in with_descendants(processes):
        with suppress(psutil.Error):
            start_times.append((process.pid, process.create_time()))
    command = [sys.executable, "-P", __file__, str(folder), json.dumps(start_times)]
    return subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, start_new_session=True
    )


def _watch(folder: str, start_times: list[tuple[int, float]]) -> None:
    processes = []
    for pid, created in start_times:
        with suppress(psutil.Error):
            process = psutil.Process(pid)
            if process.create_time() == created:
                processes.append(process)
    sys.stdin.read()
    tree = with_descendants(processes)
    kill(tree)
    psutil.wait_procs(tree, timeout=2)
    shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    _watch(sys.argv[1], json.loads(sys.argv[2]))
