"""To and from plain JSON types."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from jmstats.errors import JointModelError


def encode(value: Any) -> Any:
    """A copy in which infinity and NaN, which JSON lacks, are spelt out."""
    if isinstance(value, dict):
        return {key: encode(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [encode(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": repr(float(value))}
    return value


def decode(value: Any) -> Any:
    if isinstance(value, dict):
        if value.keys() == {"$float"}:
            return float(value["$float"])
        return {key: decode(item) for key, item in value.items()}
    return [decode(item) for item in value] if isinstance(value, list) else value


@contextmanager
def reading(what: str) -> Iterator[None]:
    """Report a record of the wrong shape as damage."""
    try:
        yield
    except JointModelError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise JointModelError(
            f"The saved {what} is damaged ({type(error).__name__}: {error}). Save the fit again."
        ) from error
