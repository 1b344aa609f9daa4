"""How a process of ours holds its memory."""

import ctypes
import gc
import platform
from functools import cache

_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4
# `keep_freed_memory` holds for the main heap alone, and Ray Train and Ray Data call our code in other threads.
ONE_HEAP = {"MALLOC_ARENA_MAX": "1"}


@cache
def keep_freed_memory() -> None:
    """glibc would return each large array to the system, and fault it in again."""
    if platform.libc_ver()[0] == "glibc":
        for option, value in ((_M_MMAP_MAX, 0), (_M_TRIM_THRESHOLD, 2**31 - 1)):
            ctypes.CDLL(None).mallopt(option, value)


def collect_rarely() -> None:
    """At Python's usual rate, looking for cycles is a fifth of the time that torch and Ray take to import."""
    gc.set_threshold(50_000)
