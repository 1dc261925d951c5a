"""NumPy's `exp`, `log` and `log1p`, in vector instructions where the kernels are loaded.

On most processors NumPy takes these one number at a time, and they are then most of what a family
costs. So its formulas stay in NumPy, written once, and only call them from here.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from jmstats.common.arrays import Floats
from jmstats.compiled.loading import kernels

_FEW = 1024  # numbers, for which a kernel's call costs as much as it saves


def _vectorised(which: int, plain: np.ufunc) -> Callable[..., Floats]:
    def function(values: Any, overwrite: bool = False) -> Floats:
        is_large = isinstance(values, np.ndarray) and values.size > _FEW
        if is_large and values.dtype == np.float64 and values.flags.forc and (fast := kernels()):
            found = values if overwrite else np.empty_like(values)
            fast.elementwise(which, values.ravel("K"), found.ravel("K"))
            return found
        return plain(values, out=values if overwrite and np.ndim(values) else None)  # type: ignore[no-any-return]

    return function


exp, log, log1p = (_vectorised(*pair) for pair in enumerate((np.exp, np.log, np.log1p)))
