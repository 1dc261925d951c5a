"""The package's errors and warnings."""

from __future__ import annotations

import os
import sys
import warnings
from contextvars import ContextVar
from types import FrameType
from typing import Any

_PACKAGE = os.path.dirname(__file__) + os.sep
# Set while a part of a split cohort is at work, since a worker's own warnings would reach nobody.
POOL: ContextVar[Any] = ContextVar("pool", default=None)


class JointModelError(ValueError):
    """Bad input or a request that cannot be met. The message names the cause and the remedy."""


class JointModelWarning(UserWarning):
    """Something about the data or the fit that the user should know."""


class ConvergenceWarning(JointModelWarning):
    """The fit stopped short of a maximum, or the maximum lies at a limit of a parameter."""


def warn(message: str, category: type[JointModelWarning] = JointModelWarning) -> None:
    """Issue a warning that points at the user's line, however deep the call."""
    if (pool := POOL.get()) is not None:
        pool.warn(message, category)
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
