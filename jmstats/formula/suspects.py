"""Notice labels that R would take without a word, though they can hardly be what was meant."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

from jmstats.errors import JointModelError, warn
from jmstats.formula.hints import examples, suggest
from jmstats.formula.operators import as_levels
from jmstats.formula.values import Factor, varies

MISSING_MARKS = frozenset({".", "?", "na", "n/a", "#n/a", "<na>", "nan", "null"})  # case-folded
_MOST_QUANTITIES = 30  # levels; fewer may well be doses or bands
# A digit before any letter, as in "56 kg", "$12" and "01JAN1990"; not "site 7" or "(40, 50]".
_QUANTITY = re.compile(r"[^\w(\[]*\d")


def refuse_quantities(column: Factor) -> None:
    """Raise if dates, or numbers with units, are about to get a coefficient for each value."""
    levels = column.used_labels()
    quantities = [level for level in levels if _QUANTITY.match(level)]
    is_coded = not column.text and all(level.isdigit() for level in levels)
    if len(quantities) > max(_MOST_QUANTITIES, len(levels) / 2) and not is_coded:
        raise JointModelError(
            f"`{column.column}` holds {len(levels):,} labels that look like numbers or dates, such "
            f"as {examples(quantities, 3)}, and each would get a coefficient. Convert it to "
            f"numbers, without any unit. If they are categories, write factor({column.column})."
        )


def spelt_alike(labels: Iterable[Any]) -> list[str]:
    """The first labels that differ only in letter case, if any do."""
    groups: dict[str, list[str]] = {}
    for text in (label for label in labels if isinstance(label, str)):
        groups.setdefault(text.casefold(), []).append(text)
    return next((group for group in groups.values() if len(group) > 1), [])


def warn_of_stray_levels(column: Factor) -> None:
    """Warn of levels that look like missing values, or like two spellings of one."""
    levels, name = column.used_labels(), column.column
    if marks := [level for level in levels if level.casefold() in MISSING_MARKS]:
        warn(
            f"`{name}` has {examples(marks)} as a level. If it stands for a missing value, replace "
            f"it by NaN; otherwise write factor({name})."
        )
    if alike := spelt_alike(levels):
        warn(
            f"`{name}` has the levels {examples(alike)}, which differ only in case. If they are "
            f"one, write tolower({name}); otherwise write factor({name})."
        )


def warn_if_never_equal(text: str, left: Any, right: Any) -> None:
    """Warn if `==`, `!=` or `%in%` looks for a label that the column does not have."""
    column, wanted = (left, right) if varies(left) else (right, left)
    if not isinstance(column, Factor) or varies(wanted):
        return
    sought = as_levels(wanted)
    codes = sought.codes[(sought.codes >= 0) & (sought.with_levels(column.levels).codes < 0)]
    if absent := [sought.levels[code] for code in codes]:
        warn(
            f"In `{text}`, no row has {examples(absent)}.{suggest(absent[0], column.levels)} The "
            f"values are {examples(column.levels, 12)}."
        )
