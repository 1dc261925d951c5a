"""Check the arguments that choose the baselines, the transformation, truncation and recurrence."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from jmstats.common import limits
from jmstats.common.arguments import one_of
from jmstats.common.wording import brief, counted, listed, plain
from jmstats.errors import JointModelError
from jmstats.formula import SurvivalFormula
from jmstats.tables.causes import MAX_CAUSES

BASELINE_KINDS = ("unspecified", "weibull", "piecewise", "spline")
WITH_KNOTS = ("piecewise", "spline")
# How the names begin that JM's method=, JMbayes2 and flexsurv use.
_FOREIGN = {
    "weibull": "weibull",
    "piecewise": "piecewise",
    "spline": "spline",
    "bs": "spline",
    "b-spline": "spline",
    "ch-laplace": "spline",
    "cox": "unspecified",
    "breslow": "unspecified",
}
_VECTORS = list, tuple, range, np.ndarray, pd.Series, pd.Index

Knots = tuple[float, ...] | int | None  # the interior knots, their number, or the default


@dataclass(frozen=True)
class EventOptions:
    """Those arguments of `from_formula`, before they meet any data."""

    baselines: tuple[str, ...] = ("unspecified",)  # one for all causes, or one for each
    knots: tuple[Knots, ...] = (None,)  # likewise
    transformation: float = 0.0
    truncation: str = "entrants"
    recurrent: str | int | None = None  # a value of the status

    @classmethod
    def of(
        cls,
        baseline: Any = "unspecified",
        knots: Any = None,
        transformation: Any = 0,
        truncation: Any = "entrants",
        recurrent: Any = None,
    ) -> EventOptions:
        """Check each argument on its own."""
        kinds = _read_baselines(baseline)
        return cls(
            kinds,
            _read_all_knots(knots, kinds),
            _read_transformation(transformation),
            one_of("truncation", truncation, ("entrants", "population")),
            _read_recurrent(recurrent),
        )

    def arguments(self) -> dict[str, Any]:
        """The keywords of `from_formula` that give these options, in JSON types."""
        knots = [list(own) if isinstance(own, tuple) else own for own in self.knots]
        return {
            "baseline": self.baselines[0] if len(self.baselines) == 1 else list(self.baselines),
            "knots": knots[0] if len(knots) == 1 else knots,
            "transformation": self.transformation,
            "truncation": self.truncation,
            "recurrent": self.recurrent,
        }

    def as_typed(self) -> str:
        """Those of the `arguments` that are not at their defaults, for a repr.

        The knots are left out, since the fit may not have used them all.
        """
        usual, own = EventOptions().arguments(), replace(self, knots=(None,)).arguments()
        return ", ".join(f"{key}={value!r}" for key, value in own.items() if value != usual[key])

    def check_formula(self, formula: SurvivalFormula) -> None:
        """Refuse what the arguments of Surv() rule out."""
        if self.recurrent is not None and formula.entry is None:
            raise JointModelError(
                "recurrent= needs start-stop rows, Surv(start, stop, status), with a row for each "
                "stretch between events. Both times count from the start of the study: for gap "
                "times, stop is their running sum within the subject."
                + (" Recurrences cannot be left- or interval-censored." * formula.is_inexact)
            )
        if self.truncation == "population" and formula.entry is None:
            raise JointModelError(
                "truncation='population' is for left truncation, but Surv() has no entry times. "
                + (
                    "They cannot be combined with left or interval censoring: leave truncation out."
                    if formula.is_inexact
                    else "Write Surv(entry, exit, status), or leave truncation out."
                )
            )
        if self.transformation and self.recurrent is not None:
            raise JointModelError(
                "transformation= cannot be combined with recurrent=, since it transforms the "
                "hazard of a single event. Leave one of them out."
            )
        if formula.is_inexact and "unspecified" in self.baselines:
            raise JointModelError(
                "Left- and interval-censored events need a parametric baseline hazard, since an "
                'unspecified one jumps at exact event times. Pass baseline="spline", which is '
                'the most flexible, or "piecewise" or "weibull".'
            )

    def by_cause(self, causes: Mapping[int, Any]) -> list[tuple[str, Knots]]:
        """Give each cause's kind of baseline and its knots."""
        count = len(causes)
        for name, given in (("baseline", self.baselines), ("knots", self.knots)):
            if len(given) not in (1, count):
                raise JointModelError(
                    f"{name} has {len(given)} entries, but the status has "
                    f"{counted(count, 'cause')} ({listed(causes.values(), 8)}). "
                    "Give one for each cause, in that order, or one for all."
                )
        kinds = self.baselines * (count // len(self.baselines))
        return list(zip(kinds, self.knots * (count // len(self.knots)), strict=True))


def _read_baselines(baseline: Any) -> tuple[str, ...]:
    given = baseline if isinstance(baseline, list | tuple) else [baseline]
    if not 0 < len(given) <= MAX_CAUSES:
        raise JointModelError(
            f"baseline has {len(given):,} entries. Give one for each cause, or one for all."
        )
    for name in given:
        if isinstance(name, str) and name not in BASELINE_KINDS:
            _refuse_foreign(name)
    return tuple(str(one_of("baseline", name, BASELINE_KINDS)) for name in given)


def _refuse_foreign(name: str) -> None:
    folded, remedy = name.casefold(), ""
    if "aft" in folded:
        remedy = (
            'Accelerated failure times are not offered. baseline="weibull" fits proportional '
            "hazards, whose coefficients have another meaning."
        )
    elif folded in ("exponential", "exp", "constant"):
        remedy = 'For a constant hazard, pass baseline="piecewise", knots=0.'
    elif ours := [kind for start, kind in _FOREIGN.items() if folded.startswith(start)]:
        remedy = f'Write baseline="{ours[0]}".'
        if folded.endswith("gh"):
            remedy += ' JM links the hazard to the marker\'s value: association="value".'
    if remedy:
        raise JointModelError(f"There is no baseline {brief(name)}. {remedy}")


def _read_all_knots(knots: Any, kinds: tuple[str, ...]) -> tuple[Knots, ...]:
    if knots is None:
        return (None,)
    entries = _entries(knots) or []
    is_by_cause = any(entry is None or _entries(entry) is not None for entry in entries)
    found = tuple(map(_read_knots, entries if is_by_cause else [knots]))
    if len(found) == len(kinds) > 1:
        pairs = zip(kinds, found, strict=True)
        unused = [kind for kind, own in pairs if own is not None and kind not in WITH_KNOTS]
        if unused:
            raise JointModelError(
                f"knots has an entry for a cause whose baseline is {unused[0]!r}, which has no "
                "knots. Put None in its place."
            )
    elif any(own is not None for own in found) and not set(kinds) & set(WITH_KNOTS):
        raise JointModelError(
            f"knots= is given, but the baseline {listed(kinds)} has no knots. Pass "
            'baseline="piecewise" or baseline="spline", or leave knots out.'
        )
    return found


def _entries(value: Any) -> list[Any] | None:
    """The members of a vector; None for anything else."""
    if not isinstance(value, _VECTORS) or getattr(value, "ndim", 1) == 0:
        return None
    limits.check_range(value, "knots")
    _check_count(len(value))
    return list(value)


def _check_count(count: int) -> None:
    limits.KNOTS.check(count, "knots= asks for", "Use fewer: about one for every ten events.")


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool | np.timedelta64)


def _read_knots(value: Any) -> Knots:
    if value is None:
        return None
    if _is_number(value) and isinstance(value, Integral) and int(value) >= 0:
        _check_count(int(value))
        return int(value)
    entries = _entries(value)
    if entries is None or not all(map(_is_number, entries)):
        raise JointModelError(
            f"knots must be a list of times, such as [2.5, 5], or their number as an int from 0; "
            f"not {brief(value)}. The times are plain numbers on the scale of Surv(), on which a "
            "timedelta counts in days."
        )
    if wrong := [knot for knot in entries if not 0 <= knot < 1e300]:
        raise JointModelError(
            f"knots holds {listed(wrong)}. Give only the interior knots, as finite times above 0."
        )
    knots = sorted(map(float, entries))
    if repeated := [a for a, b in pairwise(knots) if a == b]:
        raise JointModelError(
            f"knots holds {listed(repeated)} more than once. Give each interior knot once, and "
            "leave out the boundary knots."
        )
    return tuple(knots)


def _read_transformation(value: Any) -> float:
    if not _is_number(value) or not 0 <= value < 1e300:
        raise JointModelError(
            "transformation must be a finite number from 0, where 0 gives proportional hazards "
            f"and 1 proportional odds; not {brief(value)}."
        )
    return abs(float(value))


def _read_recurrent(value: Any) -> str | int | None:
    value = plain(value)
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float) and value.is_integer():
        return int(value)
    raise JointModelError(
        f"recurrent must be the one value of the status that may recur, not {brief(value)}. "
        "Only one cause may recur: to treat several alike, recode the status."
    )
