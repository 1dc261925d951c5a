"""The transforms and contrasts that formulaic has and R lacks.

formulaic computes the columns. What they learn is kept here, as plain numbers: so it can be saved,
it ignores missing values, and it is the same on every partition of a Dask frame.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from jmstats.common.arrays import Floats
from jmstats.common.limits import POOLED_VALUES
from jmstats.errors import JointModelError
from jmstats.formula.bases import bounds, check_basis, extrapolated, observed
from jmstats.formula.transform import State, Transform, flag, whole_number
from jmstats.formula.values import Basis, Factor, as_factor, column_of, listed, numbers
from jmstats.parallel import pooling

# Each coding's class, the letter of its labels, and its options with their defaults.
_CODINGS: dict[str, tuple[str, str, dict[str, bool]]] = {
    "diff": ("DiffContrasts", "D", {"backward": True}),
    "helmert": ("HelmertContrasts", "H", {"reverse": True, "scale": False}),
}


class FullBasis(Basis):
    """Columns that sum to 1. As of a factor's indicators, an intercept replaces the first."""


def _formulaic() -> Any:
    # Imported late, because it takes a quarter of a second.
    from formulaic import transforms

    return transforms


def _cubic_spline(name: str) -> Transform:
    def spline(
        state: State,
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
        learning, centred = not state, constraints is not None
        if learning:
            state["boundary"] = bounds(x, lower_bound, upper_bound)
            lost = centred + (name == "cc")  # columns, of one for each knot
            if knots is None:
                count = whole_number(df, "df", 2 - centred) + lost - 2
                check_basis(count + 2 - lost, len(x))
                knots = _spread_knots(x, state["boundary"], count)
            state["knots"] = np.unique(numbers(listed(knots))).tolist()
            if not all(state["boundary"][0] < k < state["boundary"][1] for k in state["knots"]):
                raise JointModelError("the knots must lie strictly between the bounds.")
            check_basis(len(state["knots"]) + 2 - lost, len(x))
        x, zeroed = extrapolated(x, state["boundary"], extrapolation)
        if learning and centred:
            state["means"] = pooling.mean(_columns(name, x[~np.isnan(x)], state)).tolist()
        columns = _columns(name, x, state)
        columns[:, zeroed] = 0
        kind = Basis if centred or extrapolation == "zero" else FullBasis
        return kind(columns, tuple(str(i + 1) for i in range(len(columns))))

    return Transform(spline)


def _spread_knots(x: Floats, ends: list[float], count: int) -> list[float]:
    """Knots at equally spaced quantiles of the distinct values, as mgcv places them."""
    distinct = np.unique(observed(np.where((x >= ends[0]) & (x <= ends[1]), x, np.nan)))
    if pooling.is_split():
        remedy = "On Dask frames, give `knots` in place of `df`, or use ns()."
        POOLED_VALUES.check(pooling.total(len(distinct)), "the partitions have", remedy)
        distinct = np.array(pooling.union(distinct.tolist()))
    if len(distinct) < count + 2:
        raise JointModelError(f"there are only {len(distinct)} distinct values. Lower `df`.")
    return list(np.quantile(distinct, np.linspace(0, 1, count + 2)[1:-1]).tolist())


def _columns(name: str, x: Floats, state: State) -> Floats:
    """The basis, (columns, rows), with NaN where x is missing or infinite."""
    low, high = state["boundary"]
    knots, usable = list(state["knots"]), np.isfinite(x)
    check_basis(len(knots), len(x))
    x = np.where(usable, x, low)
    if knots or name == "cc":
        found = _formulaic().TRANSFORMS[name](x, knots=knots, lower_bound=low, upper_bound=high)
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
    x, count = as_factor(x), whole_number(levels, "levels", 2)
    # The last label stands for a missing value, and keeps the list from being empty.
    buckets = np.asarray(_formulaic().hashed([*x.labels, ""], min(count, 2**62)))
    levels = sorted(pooling.union(set(buckets[:-1].tolist())))
    codes = np.append(np.searchsorted(levels, buckets[:-1]), -1)
    return Factor(codes[x.codes], tuple(levels), column=x.column, vouched=True)


TRANSFORMS = {
    "cr": _cubic_spline("cr"),
    "cs": _cubic_spline("cs"),
    "cc": _cubic_spline("cc"),
    "hashed": Transform(hashed),
}


def read_scheme(name: str, keywords: Sequence[str | None], values: Sequence[Any]) -> str | None:
    """The coding as text, such as "helmert scale", if it is one that R lacks.

    The words after the first are the options that differ from their defaults.
    """
    scheme = name.lower().removeprefix("contr.")
    if scheme == "sdif":  # MASS's name, whose argument is the number of levels
        return "diff"
    if scheme not in _CODINGS:
        return None
    defaults = _CODINGS[scheme][2]
    if scheme == "helmert" and not all(isinstance(value, bool) for value in values):
        return None  # R's contr.helmert(n)
    changed = []
    for i, (keyword, value) in enumerate(zip(keywords, values, strict=True)):
        option = keyword or [*defaults, ""][min(i, len(defaults))]
        if option not in defaults:
            raise JointModelError(f"`{name}` takes only {' and '.join(defaults)}.")
        if flag(value, option) != defaults[option]:
            changed.append(option)
    return " ".join([scheme, *sorted(changed)])


def is_borrowed(scheme: str) -> bool:
    return scheme != "helmert" and scheme.split(" ")[0] in _CODINGS


def borrowed_coding(levels: Sequence[str], scheme: str) -> tuple[Floats, list[str]]:
    """The weights, shape (columns, levels), and each column's label."""
    name, *changed = scheme.split(" ")
    kind, letter, defaults = _CODINGS[name]
    options = {option: default != (option in changed) for option, default in defaults.items()}
    table = getattr(_formulaic().contrasts, kind)(**options).get_coding_matrix(list(levels))
    return table.to_numpy(float).T, [f"{letter}.{level}" for level in table.columns]
