"""How the levels of a factor become columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jmstats.common.arrays import Floats
from jmstats.errors import JointModelError
from jmstats.formula.borrowed import borrowed_coding, is_borrowed, read_scheme

SCHEMES = ("treatment", "sum", "helmert", "poly", "sas")
_MAX_POLYNOMIAL_LEVELS = 20


@dataclass(frozen=True)
class Coding:
    """The second argument of C()."""

    scheme: str
    level: Any = None  # the reference, by name
    position: Any = None  # the reference, counted from 1


def read_coding(name: Any, keywords: Sequence[str | None], values: Sequence[Any]) -> Coding:
    """Read `contr.sum`, `Treatment('b')`, `contr.treatment(3, base = 2)` and the like."""
    if borrowed := read_scheme(str(name), keywords, values):
        return Coding(borrowed)
    scheme = str(name).lower().removeprefix("contr.")
    if scheme not in SCHEMES:
        raise JointModelError(
            f"the contrasts `{name}` are not supported. Use contr.treatment, contr.sum, "
            "contr.helmert, contr.poly, contr.SAS or contr.diff."
        )
    given = list(zip(keywords, values, strict=True))
    # R's functions take the number of levels first; formulaic's take a level.
    counted = name.startswith("contr.") and bool(given) and given[0][0] in (None, "n")
    counted = counted and isinstance(values[0], int | float)
    if counted and scheme == "treatment" and len(given) == 1:
        raise JointModelError(
            f"{name}({values[0]}) counts the levels in R, but names the reference in formulaic. "
            "Write relevel(factor(x), ref = 'level')."
        )
    rest = given[counted:]
    if not rest:
        return Coding(scheme)
    if scheme != "treatment" or len(rest) > 1 or rest[0][0] not in (None, "base", "reference"):
        raise JointModelError(f"these arguments of `{name}` are not supported.")
    return Coding(scheme, position=rest[0][1]) if counted else Coding(scheme, level=rest[0][1])


def coding_matrix(
    levels: Sequence[str], scheme: str, base: str | None, full: bool
) -> tuple[Floats, list[str]]:
    """The weights, shape (columns, levels), and each column's label. `full` gives indicators."""
    count = len(levels)
    identity = np.eye(count)
    if full:
        return identity, list(levels)
    if is_borrowed(scheme):
        return borrowed_coding(levels, scheme)
    if scheme == "sum":
        return identity[:-1] - identity[-1], [f"S.{level}" for level in levels[:-1]]
    if scheme == "helmert":
        weights = identity * np.arange(count) - np.tri(count, k=-1)
        return weights[1:], [f"H.{level}" for level in levels[1:]]
    if scheme == "poly":
        names = [".L", ".Q", ".C", *(f"^{degree}" for degree in range(4, count))]
        return _polynomials(count), names[: count - 1]
    reference = count - 1 if scheme == "sas" else 0 if base is None else levels.index(base)
    others = [i for i in range(count) if i != reference]
    return identity[others], [f"T.{levels[i]}" for i in others]


def _polynomials(count: int) -> Floats:
    if count > _MAX_POLYNOMIAL_LEVELS:
        raise JointModelError(
            f"Polynomial contrasts for {count} levels cannot be computed accurately; the limit is "
            f"{_MAX_POLYNOMIAL_LEVELS}. Use factor() or poly()."
        )
    q, r = np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, count), count - 1))
    return np.asarray((q * np.sign(np.diag(r))).T[1:])
