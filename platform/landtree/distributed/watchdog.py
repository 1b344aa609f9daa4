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
    family = []
    for process in processes:
        family.append(process)
        with suppress(psutil.Error):
            family += process.children(recursive=True)
    return family


def kill(processes: Iterable[psutil.Process]) -> None:
    """psutil refuses a process whose id has since gone to another."""
    for process in processes:
        with suppress(psutil.Error):
            process.kill()


def start_watchdog(processes: Iterable[psutil.Process], folder: Path) -> "subprocess.Popen[bytes]":
    """It acts when its standard input closes, as that does when this process ends in any way."""
    born = []
    for process in with_descendants(processes):
        with suppress(psutil.Error):
            born.append((process.pid, process.create_time()))
    command = [sys.executable, "-P", __file__, str(folder), json.dumps(born)]
    silent = subprocess.DEVNULL
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=silent, stderr=silent, start_new_session=True)


def _watch(folder: str, born: list[tuple[int, float]]) -> None:
    processes = []
    for pid, created in born:
        with suppress(psutil.Error):
            if (process := psutil.Process(pid)).create_time() == created:
                processes.append(process)
    sys.stdin.read()
    kill(family := with_descendants(processes))
    psutil.wait_procs(family, timeout=2)
    shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    _watch(sys.argv[1], json.loads(sys.argv[2]))
