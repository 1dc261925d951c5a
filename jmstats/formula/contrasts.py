"""How the levels of a factor become columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jmstats.common.arrays import Floats
from jmstats.common.limits import POLYNOMIAL_LEVELS
from jmstats.errors import JointModelError
from jmstats.formula.transform import flag

# Of each coding that formulaic computes: its class, and its options with their defaults.
_BORROWED: dict[str, tuple[str, dict[str, bool]]] = {
    "sum": ("SumContrasts", {}),
    "diff": ("DiffContrasts", {"backward": True}),
    "helmert": ("HelmertContrasts", {"reverse": True, "scale": False}),
}
SCHEMES = ("treatment", "poly", "sas", *_BORROWED)


@dataclass(frozen=True)
class Coding:
    """The second argument of C()."""

    scheme: str  # its name, then the options that differ from their defaults: "helmert scale"
    level: Any = None  # the reference, by name
    position: Any = None  # the reference, counted from 1


def read_coding(name: Any, keywords: Sequence[str | None], values: Sequence[Any]) -> Coding:
    """Read `contr.sum`, `Treatment('b')`, `contr.treatment(3, base = 2)` and the like."""
    scheme = str(name).lower().removeprefix("contr.")
    if scheme == "sdif":  # MASS's name, whose argument is the number of levels
        return Coding("diff")
    if scheme not in SCHEMES:
        raise JointModelError(
            f"the contrasts `{name}` are not supported. Use contr.treatment, contr.sum, "
            "contr.helmert, contr.poly, contr.SAS or contr.diff."
        )
    given = list(zip(keywords, values, strict=True))
    if scheme == "diff" or (scheme == "helmert" and all(isinstance(v, bool) for v in values)):
        return Coding(" ".join([scheme, *_changed_options(name, _BORROWED[scheme][1], given)]))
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


def _changed_options(name: str, defaults: dict[str, bool], given: list[Any]) -> list[str]:
    changed = []
    for i, (keyword, value) in enumerate(given):
        option = keyword or [*defaults, ""][min(i, len(defaults))]
        if option not in defaults:
            raise JointModelError(f"`{name}` takes only {' and '.join(defaults)}.")
        if flag(value, option) != defaults[option]:
            changed.append(option)
    return sorted(changed)


def coding_matrix(
    levels: Sequence[str], scheme: str, base: str | None, full: bool
) -> tuple[Floats, list[str]]:
    """The weights, shape (columns, levels), and each column's label. `full` gives indicators."""
    count = len(levels)
    identity = np.eye(count)
    if full:
        return identity, list(levels)
    name, *changed = scheme.split(" ")
    if name in _BORROWED:
        from formulaic.transforms import contrasts  # late, because it takes a quarter of a second

        kind, defaults = _BORROWED[name]
        options = {option: default != (option in changed) for option, default in defaults.items()}
        table = getattr(contrasts, kind)(**options).get_coding_matrix(list(levels))
        return table.to_numpy(float).T, [f"{kind[0]}.{level}" for level in table.columns]
    if scheme == "poly":
        names = [".L", ".Q", ".C", *(f"^{degree}" for degree in range(4, count))]
        return _polynomials(count), names[: count - 1]
    reference = count - 1 if scheme == "sas" else 0 if base is None else levels.index(base)
    others = [i for i in range(count) if i != reference]
    return identity[others], [f"T.{levels[i]}" for i in others]


def _polynomials(count: int) -> Floats:
    remedy = "More cannot be computed accurately. Use factor() or poly()."
    POLYNOMIAL_LEVELS.check(count, "Polynomial contrasts are asked for", remedy)
    q, r = np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, count), count - 1))
    return np.asarray((q * np.sign(np.diag(r))).T[1:])
