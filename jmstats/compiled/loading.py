"""Decide whether this process uses the kernels, without importing numba until it will.

Loading them takes most of a second, and compiling them many. So a small fit does neither, and only
a large one compiles them. Once loaded, they serve every fit.
"""

from __future__ import annotations

import os
import sys
import threading
import zlib
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from jmstats.errors import JointModelError, warn

SETTING = "JMSTATS_ENGINE"
# A fit's work, of which a subject of the paper's design is 8.
WORTH_LOADING, WORTH_COMPILING = 50_000, 600_000
_ENGINES = ("auto", "numba", "numpy")
_PACKAGE = Path(__file__).parent
_READY = "ready"  # a file that says that all the kernels are in its folder


class _Loader:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.loaded: Any = None
        self.chosen: Any = None
        self.has_chosen = self.has_failed = self.has_followed = False

    def choose(self, work: float, before_compiling: Callable[[], None]) -> None:
        wanted = os.environ.get(SETTING) or "auto"
        if wanted not in _ENGINES:
            raise JointModelError(
                f"The environment variable {SETTING} must be 'auto', 'numba' or 'numpy', "
                f"not {wanted!r}."
            )
        with self.lock:
            if self.loaded is None and wanted == "numba":
                self.loaded = required()
            elif self.loaded is None and wanted == "auto" and work >= WORTH_LOADING:
                self.loaded = self._if_at_hand(work >= WORTH_COMPILING, before_compiling)
            self.chosen, self.has_chosen = None if wanted == "numpy" else self.loaded, True

    def _if_at_hand(self, may_compile: bool, before_compiling: Callable[[], None]) -> Any:
        if self.has_failed or (folder := cache_folder()) is None:
            return None
        if not is_on_disk():
            if not may_compile:
                return None
            before_compiling()
        try:
            return _load(folder, may_compile)
        except Exception as error:  # such as a numba that is older than this NumPy
            self.has_failed = True
            warn(
                f"Fits will run on NumPy, more slowly but with the same results. {_failure(error)} "
                f"Upgrade it, or set the environment variable {SETTING}=numpy."
            )
        return None


def _failure(error: Exception) -> str:
    return f"numba is installed, but failed with {error!r}."


def required() -> Any:
    """The kernels, compiled if need be."""
    if (folder := cache_folder()) is None:
        raise JointModelError(
            "The compiled kernels need numba, which is not installed or is switched off. Install "
            f"the extra `fast`, or unset {SETTING} and NUMBA_DISABLE_JIT."
        )
    try:
        return _load(folder, may_compile=True)
    except Exception as error:
        raise JointModelError(f"{_failure(error)} Upgrade it, or unset {SETTING}.") from error


def _load(folder: Path, may_compile: bool) -> Any:
    """The kernels, or None if they would have to be compiled and may not be."""
    compiling = import_module("jmstats.compiled.compiling")
    try:
        with compiling.cached_in(folder, may_compile):
            found = import_module("jmstats.compiled.catalogue")
    except compiling.NotOnDisk:
        with suppress(OSError):
            (folder / _READY).unlink()
        return None
    with suppress(OSError):
        (folder / _READY).touch()
    return found


def is_on_disk() -> bool:
    return (folder := cache_folder()) is not None and os.path.exists(folder / _READY)


def cache_folder() -> Path | None:
    """Where the kernels of these sources and this numba belong; None without numba.

    numba watches only a kernel's own file, and not those of its helpers, so all go into the name.
    """
    try:
        numba = find_spec("numba")
    except (ImportError, ValueError):
        return None
    if numba is None or numba.origin is None or os.environ.get("NUMBA_DISABLE_JIT", "0") != "0":
        return None
    files = [Path(numba.origin), *sorted(_PACKAGE.glob("*.py"))]
    versions = [(str(file), file.stat().st_mtime_ns, file.stat().st_size) for file in files]
    name = f"jmstats-{zlib.crc32(ascii((sys.version, versions)).encode()):08x}"
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return Path(chosen, name)
    if os.access(_PACKAGE, os.W_OK):
        return _PACKAGE / "__pycache__" / name
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "numba", name)


_loader = _Loader()


def choose(work: float = 0, before_compiling: Callable[[], None] = lambda: None) -> None:
    """Look at the setting and the disk, for a fit that is so much `work`."""
    _loader.choose(work, before_compiling)


def follow(is_compiled: bool) -> None:
    """In a worker process, load the kernels if the process that it works for has them."""
    if is_compiled and _loader.chosen is None and not _loader.has_followed:
        _loader.has_followed = True
        choose(WORTH_LOADING)


def kernels() -> Any:
    """The module `catalogue`, or None if NumPy is to do the work."""
    if not _loader.has_chosen:
        choose()
    return _loader.chosen


def engine() -> str:
    return "NumPy" if kernels() is None else "numba"
