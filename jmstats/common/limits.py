"""Every size that a user can set or cause, and its limit. docs/limits.md lists them."""

from __future__ import annotations

import os
import sys
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from jmstats.errors import JointModelError


@dataclass(frozen=True)
class Limit:
    """The most that there may be of something."""

    most: int
    unit: str

    def check(self, count: float, subject: str, remedy: str) -> None:
        """Refuse a greater count. `subject` leads up to it, as in "The formula has"."""
        if count > self.most:
            raise JointModelError(
                f"{subject} {spelt(count)} {self.unit}, and the limit is {self.most:,}. {remedy}"
            )


PRECOMPUTE = "Compute the column beforehand."
MAX_COLUMNS = 2000
COLUMNS = Limit(MAX_COLUMNS, "columns")
CHARACTERS = Limit(100_000, "characters")
OPERANDS = Limit(2500, "operands in a row")
BRACKETS = Limit(60, "levels of nesting")
STEPS = Limit(250, "operations, each on the result of another")
TERMS = Limit(MAX_COLUMNS, "terms")
CROSSINGS = Limit(2_000_000, "pairs of terms")
CONSTANTS = Limit(100_000, "values")
HELD = Limit(2_000_000, "values")
DEGREE = Limit(25, "degrees")
BASIS_COLUMNS = Limit(200, "columns")
INTERVALS = Limit(10_000, "intervals")
COMBINATIONS = Limit(200_000, "combinations")
POLYNOMIAL_LEVELS = Limit(20, "levels")
THRESHOLDS = Limit(100_000, "knots and thresholds")
POOLED_VALUES = Limit(1_000_000, "distinct values between them")
HAZARD_COLUMNS = Limit(600, "columns in a hazard")
CHANGING_COLUMNS = Limit(300, "columns that change within subjects")
HAZARD_TERMS = Limit(200, "terms that change with time")
MARKER_EFFECTS = Limit(30, "random effects for one marker")
EFFECTS = Limit(60, "random effects")
EFFECTS_BY_POINTS = Limit(24, "random effects")
POINTS = Limit(65_536, "points for each subject")
MARKERS = Limit(50, "markers")
GRADES = Limit(50, "grades")
PARAMETERS = Limit(2500, "parameters")
KNOTS = Limit(100, "knots")
BASELINE_PARAMETERS = Limit(600, "parameters")
RESAMPLES = Limit(100_000, "resamples")
CHAINS = Limit(256, "chains")
DRAWS = Limit(2_000_000, "draws in all")
WORKERS = Limit(1024, "workers")
RESTRICTIONS = Limit(5000, "restrictions")
SIMULATED_STRATA = Limit(100_000, "strata")
TIMES = Limit(100_000, "values")
ROWS = Limit(50_000_000, "rows")
SCORED_TIMES = Limit(2000, "values")
GROUPS = Limit(10_000, "risk groups")
SCORES = Limit(200_000, "groups in all")
FOLDS = Limit(5000, "folds")
SIMULATED_COHORTS = Limit(1000, "cohorts")
CURVES = Limit(50, "values")


def check_range(value: object, name: str) -> None:
    """Refuse a huge range, the one vector that takes no memory until it is used."""
    if isinstance(value, range):
        count = (value.stop - value.start) // value.step
        HELD.check(count, f"The range `{name}` has", "Give only the values that are needed.")


def spelt(count: float) -> str:
    """A count of any size, briefly."""
    return f"{int(count):,}" if count < 10**15 else "over 10^15"


@cache
def _machine_bytes() -> int:
    """The machine's memory, or a container's share of it."""
    size = 16 * 2**30
    with suppress(AttributeError, ValueError, OSError):
        size = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            size = min(size, int(Path("/sys/fs/cgroup", name).read_text()))
    return size


def max_bytes() -> int:
    """Half of the memory that this process may use, as a fit holds a second copy of each design."""
    size = _machine_bytes()
    if sys.platform != "win32":
        import resource

        if (allowed := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
            size = min(size, allowed)
    return size // 2


def check_memory(numbers: float, subject: str, remedy: str) -> None:
    """Refuse so many float64 numbers, before they are allocated."""
    if 8 * numbers > max_bytes():
        raise JointModelError(
            f"{subject} would take {spelt(8 * numbers // 2**20)} MB, and the limit is "
            f"{max_bytes() // 2**20:,} MB, half of the memory at hand. {remedy}"
        )


def check_size(columns: int, rows: int, remedy: str = "Use fewer columns.") -> None:
    """Refuse a design that is too large, before it is allocated."""
    if columns > MAX_COLUMNS or 8 * columns * rows > max_bytes():
        raise JointModelError(
            f"The design is too large: {spelt(columns)} columns by {rows:,} rows. The limits are "
            f"{MAX_COLUMNS:,} columns and {max_bytes() / 2**30:.1f} GB, half of the memory at "
            f"hand. {remedy}"
        )


def check_rows(n_subjects: int, n_times: int, numbers: int) -> None:
    """Refuse too many subjects at too many times, for each pair of which `numbers` are held."""
    subject = f"Predicting {n_subjects:,} subjects at {n_times:,} times"
    remedy = "Ask for fewer times, or take the subjects in several calls."
    ROWS.check(n_subjects * n_times, f"{subject} gives", remedy)
    check_memory(n_subjects * n_times * numbers, subject, remedy)
