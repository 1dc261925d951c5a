"""Splines, polynomials and scaling, which learn from the fitted rows what new rows reuse."""

from __future__ import annotations

from typing import Any

import numpy as np

from jmstats.common.arguments import whole_number
from jmstats.common.arrays import Bools, Floats
from jmstats.common.limits import BASIS_COLUMNS, DEGREE, check_size
from jmstats.errors import JointModelError
from jmstats.formula.observed import Learning, Observed
from jmstats.formula.transform import State, flag
from jmstats.formula.values import Basis, as_list, column_of, numbers


def numbered(columns: Floats, sums_to_one: bool = False) -> Basis:
    return Basis(columns, tuple(str(i + 1) for i in range(len(columns))), sums_to_one)


def _degree(value: Any) -> int:
    degree = whole_number("`degree`", value, 1)
    if degree > DEGREE.most:
        raise JointModelError(f"`degree` may be at most {DEGREE.most}, the limit. Use a spline.")
    return degree


def check_basis(columns: int, rows: int) -> None:
    """Refuse a spline of too many columns, before its knots are placed."""
    BASIS_COLUMNS.check(columns, "the spline is too large: it has", "Use fewer `df` or `knots`.")
    check_size(columns, rows)


def bounds(x: Observed, lower: Any, upper: Any) -> list[float]:
    """formulaic's `lower_bound` and `upper_bound`, by default the least and greatest value."""
    pairs = zip((lower, upper), x.extremes, strict=True)
    ends = [found if given is None else given for given, found in pairs]
    if not all(isinstance(end, int | float) for end in ends) or not 0 < ends[1] - ends[0] < np.inf:
        raise JointModelError("a spline needs a finite lower bound below a finite upper one.")
    return [float(end) for end in ends]


def extrapolated(x: Floats, ends: list[float], how: Any) -> tuple[Floats, Bools]:
    """Apply formulaic's `extrapolation`. Also mark the rows on which the basis is to be 0."""
    if how not in ("extend", "clip", "na", "zero", "raise"):
        raise JointModelError("`extrapolation` must be 'extend', 'clip', 'na', 'zero' or 'raise'.")
    beyond = (x < ends[0]) | (x > ends[1])
    if how == "raise" and beyond.any():
        raise JointModelError(
            f"{x[beyond][0]:g} lies beyond the bounds, {ends[0]:g} and {ends[1]:g}. Widen them, "
            "or write extrapolation = 'extend'."
        )
    if how in ("clip", "na"):
        x = np.where(beyond, np.clip(x, ends[0], ends[1]) if how == "clip" else np.nan, x)
    return x, beyond & (how == "zero")


def _learn_knots(
    state: Learning, x: Floats, df: Any, knots: Any, boundary: Any, least: int
) -> None:
    """Interior knots at equally spaced quantiles; `least` is the df with no interior knot."""
    present = state.observed(x)
    ends = present.extremes if boundary is None else numbers(as_list(boundary))
    if len(ends) != 2 or not np.isfinite(ends).all() or ends[0] == ends[1]:
        raise JointModelError("a spline needs two different, finite boundary knots.")
    low, high = sorted(map(float, ends))
    interior = np.sort(numbers(as_list(knots)))
    check_basis(len(interior) + least, len(x))
    if knots is None and df is not None:
        count = whole_number("`df`", df, least) - least
        check_basis(count + least, len(x))
        if boundary is not None:
            present = present.where(lambda x: (x >= low) & (x <= high)).required()
        interior = present.quantiles(np.linspace(0, 1, count + 2)[1:-1])
    if not ((interior > low) & (interior < high)).all():
        raise JointModelError(
            f"the knots {np.round(interior, 6).tolist()} must lie strictly between the boundary "
            f"knots {low:g} and {high:g}. With many tied values, lower `df` or give `knots`."
        )
    state.update(knots=interior.tolist(), boundary=[low, high])


def _b_splines(state: State, degree: int, intercept: bool, rows: int) -> Any:
    from scipy.interpolate import BSpline

    low, high = state["boundary"]
    knots = np.array([low] * (degree + 1) + state["knots"] + [high] * (degree + 1))
    count = len(knots) - degree - 1
    check_size(count, rows)
    return BSpline(knots, np.eye(count)[:, 0 if intercept else 1 :], degree)


def bs(
    state: Learning,
    x: Any,
    df: Any = None,
    knots: Any = None,
    degree: Any = 3,
    intercept: Any = False,
    boundary_knots: Any = None,
    *,
    include_intercept: Any = False,
    lower_bound: Any = None,
    upper_bound: Any = None,
    extrapolation: Any = "extend",
) -> Basis:
    """B-splines. Beyond the boundary knots the end polynomials continue."""
    x, degree = column_of(x), _degree(degree)
    intercept = flag(intercept, "intercept") or flag(include_intercept, "include_intercept")
    if not state:
        if lower_bound is not None or upper_bound is not None:
            if boundary_knots is not None:
                raise JointModelError("give `Boundary.knots` or the bounds, but not both.")
            boundary_knots = bounds(state.observed(x), lower_bound, upper_bound)
        _learn_knots(state, x, df, knots, boundary_knots, degree + intercept)
    x, zeroed = extrapolated(x, state["boundary"], extrapolation)
    basis = _b_splines(state, degree, intercept, len(x))(x)
    basis[zeroed] = 0
    return numbered(basis.T)


def ns(
    state: Learning,
    x: Any,
    df: Any = None,
    knots: Any = None,
    intercept: Any = False,
    boundary_knots: Any = None,
) -> Basis:
    """Natural cubic splines: no curvature at the boundary knots, and straight beyond them."""
    x, intercept = column_of(x), flag(intercept, "intercept")
    if not state:
        _learn_knots(state, x, df, knots, boundary_knots, 1 + intercept)
    splines = _b_splines(state, 3, intercept, len(x))
    # The trailing columns of Q span the combinations whose second derivative is 0 at both ends.
    curvature = splines(state["boundary"], nu=2) + 0.0  # no -0.0, whose sign would flip Q
    splines.c = np.ascontiguousarray(splines.c @ np.linalg.qr(curvature.T, "complete")[0][:, 2:])
    nearest = np.clip(x, *state["boundary"])
    basis = splines(nearest)
    beyond = np.flatnonzero(np.abs(x - nearest) > 0)
    basis[beyond] += (x - nearest)[beyond, None] * splines(nearest[beyond], nu=1)
    return numbered(basis.T)


def poly(
    state: Learning, x: Any, degree: Any = 1, *, raw: Any = False, simple: Any = False
) -> Basis:
    """Orthonormal polynomials by their three-term recurrence, or plain powers if `raw`."""
    x, degree = column_of(x), _degree(degree)
    check_size(degree, len(x))
    if flag(raw, "raw"):
        return numbered(np.stack([x**power for power in range(1, degree + 1)]))
    if not state:
        present = state.observed(x)
        if not present.has_distinct(degree + 1):
            raise JointModelError("`degree` must be less than the number of distinct values.")
        state.update(_recurrence(present, degree))
    return numbered(np.stack(_polynomials(x, state)[2:]))


def _polynomials(x: Floats, state: State) -> list[Floats]:
    """From 0 and a constant, norms[k+1] p[k+1] = (x - mean - shifts[k]) p[k] - norms[k] p[k-1]."""
    centred, norms = x - state["mean"], state["norms"]
    columns = [np.zeros_like(x), np.full_like(x, 1 / norms[0])]
    for k, shift in enumerate(state["shifts"]):
        following = (centred - shift) * columns[-1] - norms[k] * columns[-2]
        columns.append(following / norms[k + 1])
    return columns


def _recurrence(present: Observed, degree: int) -> State:
    """Stieltjes' procedure."""
    mean = float(present.mean())
    state: State = {"mean": mean, "shifts": [], "norms": [float(np.sqrt(present.count))]}
    for _ in range(degree):
        shift = present.total(lambda x: (x - mean) * _polynomials(x, state)[-1] ** 2)
        state["shifts"].append(float(shift))
        state["norms"].append(1.0)
        state["norms"][-1] = float(
            np.sqrt(present.total(lambda x: _polynomials(x, state)[-1] ** 2))
        )
    return state


def scale(state: Learning, x: Any, center: Any = True, scale: Any = True, ddof: Any = 1) -> Floats:
    """Subtract the mean (or a number), then divide by the root mean square (or a number)."""
    x = column_of(x)
    if not state:
        if not all(isinstance(value, int | float) for value in (center, scale)):
            raise JointModelError("`center` and `scale` must be TRUE, FALSE or one number.")
        present = state.observed(x)
        shift = float(present.mean() if center is True else center)
        spread = 1.0 if scale is False else float(scale)
        if scale is True:
            constant = center is True and len(set(present.extremes)) == 1
            squares = 0.0 if constant else present.total(lambda x: (x - shift) ** 2)
            freedom = present.count - whole_number("`ddof`", ddof, 0)
            spread = float(np.sqrt(squares / max(freedom, 1)))
        if spread == 0:
            raise JointModelError("the values are constant, so they cannot be scaled.")
        state.update(center=shift, scale=spread)
    return np.asarray((x - state["center"]) / state["scale"])


def center(state: Learning, x: Any) -> Floats:
    return scale(state, x, scale=False)


def standardize(
    state: Learning, x: Any, center: Any = True, rescale: Any = True, ddof: Any = 0
) -> Floats:
    """patsy's and formulaic's scale(), whose variance divides by n."""
    return scale(state, x, center, rescale, ddof)


def cbind(*columns: Any) -> Basis:
    parts = [c.columns if isinstance(c, Basis) else column_of(c)[None] for c in columns]
    check_size(sum(map(len, parts)), max((part.shape[1] for part in parts), default=0))
    return numbered(np.concatenate(parts))
