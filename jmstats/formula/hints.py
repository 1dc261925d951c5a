"""Pieces of error messages."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any


def examples(values: Iterable[Any], most: int = 5) -> str:
    """The first few values, quoted."""
    listed = list(values)
    return ", ".join(map(repr, listed[:most])) + (", ..." if len(listed) > most else "")
