"""Settings of the memory allocator and the garbage collector that save time."""

import ctypes
import gc
import platform
from functools import cache

# The numbers of `mallopt`'s parameters, from glibc's malloc.h.
_M_TRIM_THRESHOLD = -1
_M_MMAP_MAX = -4

SINGLE_HEAP_ENVIRONMENT = {"MALLOC_ARENA_MAX": "1"}
"""For the environment of workers. Ray runs our code in threads, and `keep_freed_memory` acts on the main heap only."""


@cache
def keep_freed_memory() -> None:
    """Stops glibc from returning each large array to the system, only to fault the next one in again."""
    if platform.libc_ver()[0] != "glibc":
        return
    libc = ctypes.CDLL(None)
    libc.mallopt(_M_MMAP_MAX, 0)
    libc.mallopt(_M_TRIM_THRESHOLD, 2**31 - 1)


def collect_rarely() -> None:
    """Makes Python look for cycles less often. By default, that is a fifth of the time to import torch and Ray."""
    gc.set_threshold(50_000)
