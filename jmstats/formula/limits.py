"""How large a design may be."""

from __future__ import annotations

import os
from functools import cache

from jmstats.errors import JointModelError

MAX_COLUMNS = 2000


@cache
def max_bytes() -> int:
    """Half of the machine's memory, as a fit holds a second copy of each design."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 2
    except (AttributeError, ValueError, OSError):
        return 8 * 2**30


def check_size(columns: int, rows: int, remedy: str = "Use fewer columns.") -> None:
    """Refuse a float64 matrix that is too large, before it is allocated."""
    size = 8 * columns * rows
    if columns > MAX_COLUMNS or size > max_bytes():
        raise JointModelError(
            f"The design is too large: {columns:,} columns by {rows:,} rows "
            f"({size / 2**30:.2g} GB). The limits are {MAX_COLUMNS:,} columns and "
            f"{max_bytes() / 2**30:.1f} GB, half of this machine's memory. {remedy}"
        )
