"""The package's errors and warnings."""

from __future__ import annotations

import os
import sys
import warnings
from types import FrameType

from jmstats.parallel import pooling

_PACKAGE = os.path.dirname(__file__) + os.sep


class JointModelError(ValueError):
    """Bad input or a request that cannot be met. The message names the cause and the remedy."""


class JointModelWarning(UserWarning):
    """Something about the data or the fit that the user should know."""


class ConvergenceWarning(JointModelWarning):
    """The fit stopped short of a maximum, or the maximum lies at a limit of a parameter."""


def warn(message: str, category: type[JointModelWarning] = JointModelWarning) -> None:
    """Issue a warning that points at the user's line, however deep the call."""
    if (pool := pooling.current()) is not None:
        pool.warn(message, category)  # a worker's own warnings would reach nobody
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
