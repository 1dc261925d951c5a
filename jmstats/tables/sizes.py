"""Refuse a model that is too large to fit, before its subjects' sums are formed."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import numpy as np

from jmstats.cohort.rows import MarkerRows
from jmstats.cohort.structure import Columns, Structure
from jmstats.common import limits
from jmstats.errors import JointModelError
from jmstats.submodels.model import Submodels

_FEW_COLUMNS = 20  # too few to be worth a look at the rows


def check_model_size(
    structure: Structure, markers: Sequence[MarkerRows], n_subjects: int, n_parts: int = 1
) -> None:
    """Check the counts that only the formulas together decide. One part at a time is in memory."""
    fewer = "Use fewer markers, or fewer terms in random."
    q = sum(len(marker.random.labels) for marker in structure.markers)
    limits.EFFECTS.check(q, "The model has", fewer)  # before their covariances are named
    model = Submodels(structure)
    q, size = model.n_effects, model.size
    designs = [d for m in structure.markers for d in m.designs if d is not m.random]
    designs += structure.hazards
    limits.PARAMETERS.check(size, "The model has", f"{_widest(designs)} {fewer}")

    for hazard in structure.hazards:
        count = len(hazard.labels)
        if count > _FEW_COLUMNS and count + 1 >= n_subjects:
            raise JointModelError(
                f"A hazard has {count:,} columns for {n_subjects:,} subjects, so no coefficient "
                f"has a finite estimate. {_widest([hazard])} An id belongs only in random."
            )

    # A subject's scores, of which a fit holds several copies, and its random effects' covariance.
    each = 3 * size + q * q
    for rows in markers:
        if len(rows.fixed) > _FEW_COLUMNS:
            each += _count_changing(rows, n_subjects) ** 2  # its sums of products
    limits.check_memory(
        each * (n_subjects // n_parts),
        f"{each:,} numbers for each of {n_subjects // n_parts:,} subjects",
        f"{_widest(designs)} Or fit Dask frames, with more partitions.",
    )


def check_baseline_size(count: int) -> None:
    """Check the parameters of all causes' and strata's baselines together."""
    remedy = 'Use fewer strata or knots, or baseline="unspecified", which has none.'
    limits.BASELINE_PARAMETERS.check(count, "The baseline hazards have at least", remedy)


def _count_changing(rows: MarkerRows, n_subjects: int) -> int:
    """How many columns of the fixed effects' design change within some subject."""
    values, count = np.zeros(n_subjects), 0
    for column in rows.fixed:
        values[rows.subject] = column
        count += not np.array_equal(values[rows.subject], column)
    return count


def _widest(designs: Sequence[Columns]) -> str:
    counts = [pair for design in designs for pair in Counter(design.terms).most_common(1)]
    term, count = max(counts, key=lambda pair: pair[1])
    if count == 1:
        return "Use fewer terms."
    return f"`{term}` has {count:,} columns: leave it out, merge levels, or use it as a number."
