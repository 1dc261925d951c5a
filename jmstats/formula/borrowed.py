"""The transforms that formulaic has and R lacks.

formulaic computes the columns. What they learn is kept here, as plain numbers: so it can be saved,
it ignores missing values, and it is the same on every partition of a Dask frame.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from jmstats.common.arguments import whole_number
from jmstats.common.arrays import Floats
from jmstats.errors import JointModelError
from jmstats.formula.bases import bounds, check_basis, extrapolated, numbered
from jmstats.formula.observed import Learning, Observed
from jmstats.formula.transform import State, Transform
from jmstats.formula.values import Basis, Factor, as_factor, as_list, column_of, numbers


def _cubic_spline(name: str) -> Transform:
    def spline(
        state: Learning,
        x: Any,
        df: Any = None,
        knots: Any = None,
        lower_bound: Any = None,
        upper_bound: Any = None,
        constraints: Any = None,
        *,
        extrapolation: Any = "extend",
    ) -> Basis:
        x = column_of(x)
        if (df is None) == (knots is None):
            raise JointModelError(f"give either `df` or `knots`, as in {name}(x, df = 4).")
        if constraints not in (None, "center"):
            raise JointModelError("`constraints` must be 'center', or be left out.")
        centred = constraints is not None
        if not state:
            present = state.observed(x)
            state["boundary"] = bounds(present, lower_bound, upper_bound)
            lost = centred + (name == "cc")  # columns, of one for each knot
            if knots is None:
                count = whole_number("`df`", df, 2 - centred) + lost - 2
                check_basis(count + 2 - lost, len(x))
                knots = _spread_knots(present, state["boundary"], count)
            state["knots"] = np.unique(numbers(as_list(knots))).tolist()
            if not all(state["boundary"][0] < k < state["boundary"][1] for k in state["knots"]):
                raise JointModelError("the knots must lie strictly between the bounds.")
            check_basis(len(state["knots"]) + 2 - lost, len(x))
            if centred:
                state["means"] = _means(name, present, dict(state), extrapolation)
        x, zeroed = extrapolated(x, state["boundary"], extrapolation)
        columns = _columns(name, x, state)
        columns[:, zeroed] = 0
        return numbered(columns, sums_to_one=not centred and extrapolation != "zero")

    return Transform(spline, observes=True)


def _means(name: str, present: Observed, state: State, extrapolation: Any) -> list[float]:
    ends = state["boundary"]
    usable = present.where(lambda x: ~np.isnan(extrapolated(x, ends, extrapolation)[0]))
    return list(
        usable.mean(
            lambda x: _columns(name, extrapolated(x, ends, extrapolation)[0], state)
        ).tolist()
    )


def _spread_knots(present: Observed, ends: list[float], count: int) -> list[float]:
    """Knots at equally spaced quantiles of the distinct values, as mgcv places them."""
    distinct = present.where(lambda x: (x >= ends[0]) & (x <= ends[1])).required().distinct()
    if len(distinct) < count + 2:
        raise JointModelError(f"there are only {len(distinct)} distinct values. Lower `df`.")
    return list(np.quantile(distinct, np.linspace(0, 1, count + 2)[1:-1]).tolist())


def _columns(name: str, x: Floats, state: State) -> Floats:
    """The basis, (columns, rows), with NaN where x is missing or infinite."""
    from formulaic.transforms import TRANSFORMS  # late, because it takes a quarter of a second

    low, high = state["boundary"]
    knots, usable = list(state["knots"]), np.isfinite(x)
    check_basis(len(knots), len(x))
    x = np.where(usable, x, low)
    if knots or name == "cc":
        found = TRANSFORMS[name](x, knots=knots, lower_bound=low, upper_bound=high)
        columns = np.stack(list(found.values()))
    else:  # a line, for which formulaic has no equations to solve
        columns = np.stack([high - x, x - low]) / (high - low)
    if "means" in state:
        # Q's trailing columns span the combinations whose mean on the fitted rows is 0.
        columns = np.linalg.qr(np.array(state["means"])[:, None], "complete")[0][:, 1:].T @ columns
    columns[:, ~usable] = np.nan
    return np.asarray(columns)


def hashed(x: Any, levels: Any) -> Factor:
    """A factor of the buckets into which formulaic hashes each label."""
    from formulaic import transforms

    x, count = as_factor(x), whole_number("`levels`", levels, 2)
    # The last label stands for a missing value, and keeps the list from being empty.
    buckets = np.asarray(transforms.hashed([*x.labels, ""], min(count, 2**62)))
    levels = sorted(set(buckets[:-1].tolist()))
    codes = np.append(np.searchsorted(levels, buckets[:-1]), -1)
    return Factor(codes[x.codes], tuple(levels), column=x.column, vouched=True)


TRANSFORMS = {name: _cubic_spline(name) for name in ("cr", "cs", "cc")}
TRANSFORMS["hashed"] = Transform(hashed)
