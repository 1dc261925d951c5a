"""Every function and constant that a formula may use without the caller supplying it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np

from jmstats.common import limits
from jmstats.common.arguments import whole_number
from jmstats.errors import JointModelError
from jmstats.formula import bases, borrowed, factors
from jmstats.formula.observed import Learning, Observed
from jmstats.formula.operators import (
    aligned,
    as_levels,
    binary,
    elementwise,
    is_in,
    logical,
    sequence,
    truth_of,
)
from jmstats.formula.transform import State, Transform, flag
from jmstats.formula.values import (
    Factor,
    as_factor,
    as_list,
    is_logical,
    is_na,
    is_text,
    label,
    missing,
    numbers,
    text_factor,
    varies,
)


def _of_one(function: Any) -> Transform:
    return Transform(lambda x: elementwise(function, x))


def _of_two(function: Any) -> Transform:
    return Transform(lambda x, y: elementwise(function, x, y))


def _special(name: str) -> Transform:
    def apply(x: Any) -> Any:
        from scipy import special

        return elementwise(getattr(special, name), x)

    return Transform(apply)


def _log(x: Any, base: Any = None) -> Any:
    if base is None:
        return elementwise(np.log, x)
    if isinstance(base, int | float) and base in (2, 10):
        return elementwise(np.log2 if base == 2 else np.log10, x)
    return elementwise(lambda x, base: np.log(x) / np.log(base), x, base)


def _numpy_round(x: Any, decimals: Any = 0) -> Any:
    return elementwise(partial(np.round, decimals=whole_number("`decimals`", decimals, -300)), x)


def _round(x: Any, digits: Any = 0) -> Any:
    """R's rounding: the nearer of the two candidates as doubles, the even one on a tie."""
    places = whole_number("`digits`", digits, -300)

    def rounded(x: Any) -> Any:
        power = 10.0 ** min(places, 300)
        below = np.floor(x * power)
        down, up = below / power, np.ceil(x * power) / power
        lower = (x - down < up - x) | ((x - down == up - x) & (below % 2 == 0))
        return np.where(lower, down, up)

    return elementwise(rounded, x)


def _signif(x: Any, digits: Any = 6) -> Any:
    kept = min(whole_number("`digits`", digits, 1), 22)

    def rounded(x: Any) -> Any:
        places = kept - 1 - np.floor(np.log10(np.abs(x)))
        # Only whole powers of ten are exact, so multiply by one or divide by one.
        up, down = 10.0 ** np.maximum(places, 0), 10.0 ** np.maximum(-places, 0)
        return np.where(np.abs(places) < 300, np.rint(x * up / down) * down / up, x)

    return elementwise(rounded, x)


def _between(x: Any, left: Any, right: Any) -> Any:
    return binary("&", binary(">=", x, left, {}), binary("<=", x, right, {}), {})


def _parallel(keeping: Any, skipping: Any) -> Transform:
    def extreme(*values: Any, na_rm: Any = False) -> Any:
        pick = skipping if flag(na_rm, "na.rm") else keeping
        return elementwise(lambda *columns: reduce(pick, columns), *values)

    return Transform(extreme)


def _clip(x: Any, a_min: Any = None, a_max: Any = None) -> Any:
    low, high = -math.inf if a_min is None else a_min, math.inf if a_max is None else a_max
    return elementwise(np.clip, x, low, high)


def _ifelse(state: State, test: Any, yes: Any, no: Any) -> Any:
    by_row = aligned(test, yes, no)
    has_text = is_text(yes) or is_text(no)
    if (by_row or has_text) and not varies(test):
        raise JointModelError("the test must depend on a column of the data.")
    truth, branches = truth_of(test), [yes, no]
    for i, branch in enumerate(branches):
        # R takes a factor's level numbers here, which is hardly ever what was meant.
        if state.setdefault(f"factor{i}", isinstance(branch, Factor) and not branch.text):
            raise JointModelError(
                "R's ifelse() turns a factor into its level numbers. Say which you mean, with "
                "as.character(x) or as.numeric(x)."
            )
    if has_text:
        a, b = (as_levels(branch).texts() for branch in branches)
        chosen = np.where(truth == 1, a, np.where(truth == 0, b, np.array(None)))
        # The source stays attached, so that numbers stored as text are still noticed.
        sources = (branch.column for branch in branches if isinstance(branch, Factor))
        return text_factor(chosen, next(filter(None, sources), None))
    result = np.where(truth == 1, numbers(yes), np.where(truth == 0, numbers(no), np.nan))
    if all(is_logical(branch) or is_na(branch) for branch in branches):
        return logical(result, by_row)
    return result if by_row else result.tolist()


def _recased(change: Callable[[str], str]) -> Transform:
    def apply(x: Any) -> Factor:
        x = as_factor(x)
        return factors.as_character(replace(x, levels=tuple(map(change, x.labels))))

    return Transform(apply)


def _combine(*values: Any) -> Any:
    count = sum(len(as_list(value)) for value in values)
    if len(values) > 1:
        limits.CONSTANTS.check(count, "there are", limits.PRECOMPUTE)
    items = [item for value in values for item in as_list(value)]
    if is_text(items):
        items = [item if is_na(item) else label(item) for item in items]
    return items[0] if len(items) == 1 else items


def _seq(from_: Any = 1, to: Any = None, by: Any = None, length_out: Any = None) -> list[Any]:
    if any(not isinstance(v, int | float | None) for v in (from_, to, by)):
        raise JointModelError("`from`, `to` and `by` must be single numbers.")
    if length_out is None:
        start, stop = (1, from_) if to is None else (from_, to)
        steps = sequence(start, stop, (1 if stop >= start else -1) if by is None else by)
        return [min(v, stop) if stop >= start else max(v, stop) for v in steps]
    count = whole_number("`length.out`", length_out, 1)
    limits.CONSTANTS.check(count, "the sequence has", "Lower `length.out`.")
    if to is not None and by is not None:
        raise JointModelError("with `length.out`, give `to` or `by` but not both.")
    stop = from_ + (count - 1) * (1 if by is None else by) if to is None else to
    return [float(v) for v in np.linspace(from_, stop, count)]


def _variance(x: Observed, ddof: float = 1) -> Any:
    mean, freedom = x.mean(), x.count - ddof
    return x.total(lambda x: (x - mean) ** 2) / freedom if freedom > 0 else math.nan


def _deviation(x: Observed, ddof: float = 1) -> Any:
    return np.sqrt(_variance(x, ddof))


def _observed(state: Learning, *values: Any) -> Observed:
    return state.observed(*map(numbers, values), finite=False)


def _summary(function: Callable[[Observed], Any]) -> Transform:
    def summary(state: Learning, x: Any, *, na_rm: Any = True) -> Any:
        return np.asarray(function(_observed(state, x))).tolist()

    return Transform(summary, summary=True)


def _pooled_summary(function: Callable[[Observed], Any]) -> Transform:
    def summary(state: Learning, *x: Any, na_rm: Any = True) -> Any:
        return np.asarray(function(_observed(state, *x))).tolist()

    return Transform(summary, summary=True)


def _numpy_spread(function: Any) -> Transform:
    return Transform(lambda state, x, *, ddof=0: float(function(_observed(state, x), ddof)), True)


def _quantile(
    state: Learning, x: Any, probs: Any = None, na_rm: Any = True, names: Any = True, type_: Any = 7
) -> Any:
    if type_ != 7:
        raise JointModelError("only quantiles of type 7, R's default, are supported.")
    wanted = numbers([0, 0.25, 0.5, 0.75, 1] if probs is None else as_list(probs))
    if not ((wanted >= 0) & (wanted <= 1)).all():
        raise JointModelError("`probs` must lie between 0 and 1.")
    return _combine(_observed(state, x).quantiles(wanted).tolist())


_SUMMARIES: dict[str, Callable[[Observed], Any]] = {
    "mean": lambda x: x.mean(),
    "median": lambda x: x.quantiles(0.5),
    "min": lambda x: x.extremes[0],
    "max": lambda x: x.extremes[1],
    "sum": lambda x: x.total(),
}
_TRIGONOMETRIC = "sin cos tan sinh cosh tanh"
_SHARED_MATHS = f"abs sqrt exp exp2 expm1 log2 log10 log1p floor trunc sign {_TRIGONOMETRIC}"
_NUMPY_MATHS = "log ceil square cbrt absolute arcsin arccos arctan arcsinh arccosh arctanh"
_NUMPY_PAIRS = "power maximum minimum fmax fmin mod hypot arctan2 add subtract multiply divide"

TRANSFORMS: dict[str, Transform] = {
    **{name: _of_one(getattr(np, name)) for name in _SHARED_MATHS.split()},
    **{f"a{name}": _of_one(getattr(np, f"arc{name}")) for name in _TRIGONOMETRIC.split()},
    "ceiling": _of_one(np.ceil),
    "plogis": _special("expit"),
    "qlogis": _special("logit"),
    "pnorm": _special("ndtr"),
    "qnorm": _special("ndtri"),
    **dict.fromkeys(("log", "logb"), Transform(_log)),
    "round": Transform(_round),
    "signif": Transform(_signif),
    "gamma": _special("gamma"),
    "lgamma": _special("gammaln"),
    "atan2": Transform(lambda y, x: elementwise(np.arctan2, y, x)),
    "sinpi": _of_one(lambda x: np.sin(np.pi * x)),
    "cospi": _of_one(lambda x: np.cos(np.pi * x)),
    "pmax": _parallel(np.maximum, np.fmax),
    "pmin": _parallel(np.minimum, np.fmin),
    **dict.fromkeys(("I", "identity", "locf"), Transform(lambda x: x)),
    "ifelse": Transform(_ifelse),
    "if_else": Transform(
        lambda state, condition, true, false: _ifelse(state, condition, true, false)
    ),
    "between": Transform(_between),
    "is.na": Transform(lambda x: logical(missing(x), True) if varies(x) else is_na(x)),
    "is.finite": Transform(lambda x: logical(np.isfinite(numbers(x)), varies(x))),
    "xor": Transform(lambda x, y: logical(np.abs(truth_of(x) - truth_of(y)), aligned(x, y))),
    "c": Transform(_combine),
    "seq": Transform(_seq),
    "tolower": _recased(str.lower),
    "toupper": _recased(str.upper),
    "trimws": _recased(str.strip),
    "as.logical": Transform(lambda x: logical(truth_of(x), varies(x))),
    **dict.fromkeys(("as.numeric", "as.double"), Transform(factors.as_numeric)),
    "as.integer": Transform(factors.as_integer),
    "as.character": Transform(factors.as_character),
    "as.factor": Transform(lambda x: as_factor(x)),
    "as.ordered": Transform(factors.as_ordered),
    "C": Transform(factors.coded),
    **{
        name: Transform(getattr(factors, name))
        for name in ("factor", "ordered", "relevel", "droplevels", "interaction")
    },
    "cut": Transform(factors.cut, observes=True),
    "cbind": Transform(bases.cbind),
    **{
        name: Transform(getattr(bases, name), observes=True)
        for name in ("ns", "bs", "poly", "scale", "center", "standardize")
    },
    **borrowed.TRANSFORMS,
    **{name: _summary(_SUMMARIES[name]) for name in ("mean", "median")},
    **{name: _pooled_summary(_SUMMARIES[name]) for name in ("min", "max", "sum")},
    "sd": _summary(_deviation),
    "var": _summary(_variance),
    "IQR": _summary(lambda x: np.ptp(x.quantiles([0.25, 0.75]))),
    "range": _pooled_summary(lambda x: x.extremes),
    "quantile": Transform(_quantile, summary=True),
}

NUMPY: dict[str, Transform] = {
    **{name: _of_one(getattr(np, name)) for name in f"{_SHARED_MATHS} {_NUMPY_MATHS}".split()},
    **{name: _of_two(getattr(np, name)) for name in _NUMPY_PAIRS.split()},
    **{name: _summary(function) for name, function in _SUMMARIES.items()},
    **{f"nan{name}": _summary(_SUMMARIES[name]) for name in ("mean", "median")},
    **{name: _numpy_spread(_deviation) for name in ("std", "nanstd")},
    "var": _numpy_spread(_variance),
    "quantile": Transform(lambda state, x, q: _quantile(state, x, q), summary=True),
    "percentile": Transform(
        lambda state, x, q: _quantile(state, x, (numbers(q) / 100).tolist()), summary=True
    ),
    "round": Transform(_numpy_round),
    "clip": Transform(_clip),
    "where": TRANSFORMS["ifelse"],
    "isnan": TRANSFORMS["is.na"],
    "isin": Transform(is_in),
    "array": TRANSFORMS["c"],
}

CONSTANTS: dict[str, Any] = {"T": True, "F": False, "pi": math.pi}
for _name in ("pi", "e", "inf", "nan"):
    CONSTANTS[f"np.{_name}"] = CONSTANTS[f"numpy.{_name}"] = getattr(math, _name)


def own_function(name: str) -> Transform | None:
    """The package's function of that name, if any."""
    module, _, member = name.partition(".")
    if module in ("np", "numpy"):
        return NUMPY.get(member)
    return TRANSFORMS.get(name.removeprefix("base::"))
