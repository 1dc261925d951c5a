"""The package's errors and warnings."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any, cast

_PACKAGE = os.path.dirname(__file__) + os.sep
_HELD_BACK: ContextVar[list[Any] | None] = ContextVar("warnings", default=None)


class JointModelError(ValueError):
    """Bad input or a request that cannot be met. The message names the cause and the remedy."""


class JointModelWarning(UserWarning):
    """Something about the data or the fit that the user should know."""


class ConvergenceWarning(JointModelWarning):
    """The fit stopped short of a maximum, or the maximum lies at a limit of a parameter."""


@contextmanager
def holding_warnings() -> Iterator[list[Any]]:
    """List this thread's warnings in place of issuing them, which `catch_warnings` cannot do."""
    held_back: list[Any] = []
    token = _HELD_BACK.set(held_back)
    try:
        yield held_back
    finally:
        _HELD_BACK.reset(token)


def issue(held_back: Iterable[Warning]) -> None:
    for warning in held_back:
        warn(str(warning), cast(Any, type(warning)))


def warn(message: str, category: type[JointModelWarning] = JointModelWarning) -> None:
    """Issue a warning that points at the user's line, however deep the call."""
    if (held_back := _HELD_BACK.get()) is not None:
        held_back.append(category(message))
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
