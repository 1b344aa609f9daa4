"""A real file system that is soon full."""

import subprocess
from contextlib import contextmanager

import pytest


@contextmanager
def small_disk(folder, size):
    folder.mkdir(parents=True)
    if subprocess.run(
        ["sh", "-c", f'mount -t tmpfs -o size={size} tmpfs "$0"', folder], capture_output=True
    ).returncode:
        pytest.skip("mounting a small file system needs root on Linux")
    try:
        yield lambda larger: subprocess.run(["mount", "-o", f"remount,size={larger}", folder], check=True)
    finally:
        subprocess.run(["umount", "--lazy", folder], check=True)
