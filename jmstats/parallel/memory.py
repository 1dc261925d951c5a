"""Let a task of a Dask worker reuse the memory of its temporary arrays."""

from __future__ import annotations

import ctypes
import os
import threading
from contextlib import suppress
from typing import Any

_TRIM, _MMAP = -1, -3  # glibc's M_TRIM_THRESHOLD and M_MMAP_THRESHOLD
_USUAL_MMAP, _LARGEST_MMAP = 2**17, 2**25


class _ReusingMemory:
    """Suspend MALLOC_TRIM_THRESHOLD_ while any task of ours runs, and then give back what is free.

    Dask sets it for its workers, so that they hold no memory that they do not use. glibc then asks
    the system anew for every array over 128 kB, which doubles the time of array code.
    """

    def __init__(self) -> None:
        self.lock, self.users = threading.Lock(), 0
        self.libc: Any = None
        with suppress(AttributeError, KeyError, OSError, TypeError, ValueError):
            self.trim = int(os.environ["MALLOC_TRIM_THRESHOLD_"])
            self.mmap = int(os.environ.get("MALLOC_MMAP_THRESHOLD_", _USUAL_MMAP))
            self.libc = ctypes.CDLL(None) if os.confstr("CS_GNU_LIBC_VERSION") else None

    def __enter__(self) -> None:
        with self.lock:
            self.users += 1
            if self.libc is not None and self.users == 1:
                self.libc.mallopt(_TRIM, 8 * _LARGEST_MMAP)
                self.libc.mallopt(_MMAP, _LARGEST_MMAP)

    def __exit__(self, *exception: object) -> None:
        with self.lock:
            self.users -= 1
            if self.libc is not None and self.users == 0:
                self.libc.mallopt(_TRIM, self.trim)
                self.libc.mallopt(_MMAP, self.mmap)
                self.libc.malloc_trim(0)


reusing_memory = _ReusingMemory()
