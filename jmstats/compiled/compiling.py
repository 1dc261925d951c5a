"""How numba compiles the kernels, and keeps them on disk."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numba
from numba import types
from numba.core import event

_njit: Any = numba.njit
# A division by zero gives an infinity, as in NumPy.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_OF_PARTS = _OPTIONS | {"no_cpython_wrapper": True}


def helper(function: Callable[..., Any]) -> Any:
    """A part of a kernel. It counts no references, which is slow, and so may make no array."""
    return _njit(function, **_OF_PARTS, forceinline=False, _nrt=False)


def inlined(function: Callable[..., Any]) -> Any:
    """Likewise, for a part of an inner loop."""
    return _njit(function, **_OF_PARTS, forceinline=True, _nrt=False)


def allocator(function: Callable[..., Any]) -> Any:
    return _njit(function, **_OF_PARTS, forceinline=False)


def read(ndim: int, kind: Any = types.float64) -> Any:
    return types.Array(kind, ndim, "C", readonly=True)


def written(ndim: int, kind: Any = types.float64) -> Any:
    return types.Array(kind, ndim, "C")


def kernel(*arguments: Any) -> Callable[[Callable[..., Any]], Any]:
    """Compile or load a function now, for these types alone, so that no later call can wait."""

    def compiled(function: Callable[..., Any]) -> Any:
        try:
            return _njit(arguments, cache=True, **_OPTIONS)(function)
        except NotOnDisk:
            raise
        except Exception:  # a cache that is damaged or cannot be written fails in many ways
            return _njit(arguments, **_OPTIONS)(function)

    return compiled


class NotOnDisk(Exception):
    """A kernel would have had to be compiled."""


class _Refusal(event.Listener):
    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"].py_func.__module__.startswith("jmstats."):
            raise NotOnDisk

    def on_end(self, ended: Any) -> None:
        pass


@contextmanager
def cached_in(folder: Path, may_compile: bool) -> Iterator[None]:
    """Keep the kernels that this block defines in a `folder`."""
    settings: Any = numba.config
    usual = settings.CACHE_DIR, settings.LOOP_VECTORIZE
    # The vectors are explicit, and a search for more would double the time to compile.
    settings.CACHE_DIR, settings.LOOP_VECTORIZE = str(folder), 0
    try:
        if may_compile:
            yield
        else:
            with event.install_listener("numba:compile", _Refusal()):
                yield
    finally:
        settings.CACHE_DIR, settings.LOOP_VECTORIZE = usual
