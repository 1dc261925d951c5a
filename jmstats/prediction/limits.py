"""The limits on the size of a prediction. docs/prediction.md and docs/accuracy.md list them."""

from __future__ import annotations

from jmstats.common.limits import Limit, check_memory

TIMES = Limit(100_000, "values")
ROWS = Limit(50_000_000, "rows")
SCORED_TIMES = Limit(2000, "values")
GROUPS = Limit(10_000, "risk groups")
SCORES = Limit(200_000, "groups in all")
FOLDS = Limit(5000, "folds")
CURVES = Limit(50, "values")


def check_rows(n_subjects: int, n_times: int, numbers: int) -> None:
    """Refuse too many subjects at too many times, for each pair of which `numbers` are held."""
    subject = f"Predicting {n_subjects:,} subjects at {n_times:,} times"
    remedy = "Ask for fewer times, or take the subjects in several calls."
    ROWS.check(n_subjects * n_times, f"{subject} gives", remedy)
    check_memory(n_subjects * n_times * numbers, subject, remedy)
