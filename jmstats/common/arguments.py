"""Check plain arguments: counts, choices and seeds."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from jmstats.common.wording import brief, suggest
from jmstats.errors import JointModelError


def whole_number(name: str, value: Any, least: int) -> int:
    is_whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not is_whole or value < least:
        raise JointModelError(
            f"{name} must be a whole number of at least {least}, not {brief(value)}."
        )
    return int(value)


def one_of(name: str, value: Any, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(f'"{choice}"' for choice in choices)
        hint = suggest(value, choices) if isinstance(value, str) else ""
        raise JointModelError(f"{name} must be one of {listed}; not {value!r}.{hint}")
    return value


def one_or_several(value: Any) -> list[Any]:
    """A text is one value, and not its letters."""
    return list(value) if np.iterable(value) and not isinstance(value, str) else [value]


def random_generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise JointModelError(
            f"seed must be a whole number from 0, a NumPy Generator or None; not {seed!r}."
        ) from None
