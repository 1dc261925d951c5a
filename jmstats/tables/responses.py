"""Read the left of a marker's formula as its family needs it: numbers, trials, limits or levels."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jmstats.cohort.structure import grade_scores
from jmstats.common.arrays import Bools, Floats, Ints
from jmstats.common.limits import GRADES
from jmstats.common.wording import counted, listed
from jmstats.errors import JointModelError
from jmstats.formula import Expression, MarkerFormula
from jmstats.submodels.families import FamilyChoice
from jmstats.submodels.families.base import Support
from jmstats.tables.columns import as_numbers, factor_codes
from jmstats.tables.dropped import Log
from jmstats.tables.evaluator import Evaluator
from jmstats.tables.frames import Table
from jmstats.tables.specification import MarkerDesigns

_BEYOND = re.compile(r"\s*([<>≤≥])=?\s*([-+]?\d*[.,]?\d+(?:[eE][-+]?\d+)?)\s*")
_COUNT = Support("a whole number from 0", 0, is_discrete=True)
_ROUNDING, _LARGEST_ROUNDING = 2e-7, 1e-5  # by which a value may miss its limit, as in float32


class Response(NamedTuple):
    """A marker's values on the N rows of a table, NaN where there is none."""

    expression: Expression
    values: Floats  # (N,)
    beside: Mapping[str, Expression]  # the other arguments of cbind() or censored()
    known: Floats | None = None  # (g, N) the trials, or both limits
    levels: tuple[Any, ...] = ()
    unused: tuple[Any, ...] = ()  # levels that the column declares and no row has

    def on_rows(self, keep: Bools | None, is_graded: bool) -> Response:
        """Without any grade that only dropped rows have."""
        if keep is None or not is_graded:
            return self
        scores = grade_scores(self.levels)
        occurs = np.isin(scores, self.values[keep])
        levels = tuple(level for level, own in zip(self.levels, occurs, strict=True) if own)
        lost = tuple(level for level in self.levels if level not in levels)
        places = np.searchsorted(scores[occurs], self.values)
        values = np.append(grade_scores(levels), np.nan)[places]
        return self._replace(values=values, levels=levels, unused=self.unused + lost)


def read_response(
    evaluator: Evaluator, formula: MarkerFormula, family: FamilyChoice, known: MarkerDesigns | None
) -> Response:
    """Learn a response from the table, or apply what is `known` of it."""
    table, unit, title = evaluator.table, family.unit, f"The marker {formula.response!r}"
    expression, column = evaluator.expression(known.response if known else formula.response)
    sources = known.beside if known else dict(formula.beside)
    read = {r: evaluator.numbers(s, f"In {formula.text!r}, `{r}`") for r, s in sources.items()}
    beside, numbers = ({role: pair[i] for role, pair in read.items()} for i in (0, 1))
    response = Response(expression, np.empty(0), beside)  # type: ignore[arg-type]

    has_labels = column.dtype.kind == "O" and unit.has_trials and not beside
    if known.levels if known else unit.has_grades or has_labels:
        levels = known.levels if known else _levels(column, unit.has_grades, title)
        scores = grade_scores(levels) if unit.has_grades else np.arange(2.0)[: len(levels)]
        values = np.append(scores, np.nan)[_places(column, levels, title, table)]
        declared = getattr(column.dtype, "categories", pd.Index([]))
        unused = () if known else tuple(declared[~declared.isin(column)].tolist())
        return response._replace(values=values, levels=levels, unused=unused)

    _refuse_text_limits(column, formula.response, table)
    values = as_numbers(column, title, table)
    if "failures" in numbers:
        return _with_trials(response, values, np.asarray(numbers["failures"]), formula, table)
    if beside:
        response = _with_limits(response, values, numbers, formula, table)
        values = response.values
    _require_within(
        unit.support, values, f"For family={family.name!r}, {formula.response!r}", table
    )
    return response._replace(values=np.round(values) if unit.support.is_discrete else values)


def _require_within(support: Support, values: Floats, title: str, table: Table) -> None:
    if support == Support():
        return
    with np.errstate(invalid="ignore"):
        outside = support.excludes(values) & np.isfinite(values)
    if outside.any():
        shown = listed(float(f"{value:.10g}") for value in values[outside][:1000])
        raise JointModelError(
            f"{title} must be {support.words}, but is not in {counted(int(outside.sum()), 'row')}: "
            f"it has {shown} ({table.rows(outside)}). {support.advice or 'Correct these values.'}"
        )


def _levels(column: pd.Series, is_graded: bool, title: str) -> tuple[Any, ...]:
    """Those that occur, in order."""
    levels = factor_codes(column)[1]
    if not is_graded:
        if len(levels) > 2:
            raise JointModelError(
                f"{title} has {len(levels):,} levels ({listed(levels)}), but family='binomial' "
                "needs two. Write the event that is meant, as in I(y == 'yes'), or use "
                "family='ordinal'."
            )
        return levels
    GRADES.check(len(levels), f"{title} has", "Group them with cut(), or use another family.")
    texts = [level for level in levels if isinstance(level, str)]
    is_chosen = getattr(column.dtype, "ordered", False) or column.attrs.get("vouched")
    if len(texts) > 1 and not is_chosen and factor_codes(pd.Series(texts))[1] == tuple(texts):
        raise JointModelError(
            f"{title} has the grades {listed(levels)}, which have no order but the alphabet's. "
            "List them from the lowest, as in ordered(y, levels=c('mild', 'severe')), or make the "
            "column an ordered Categorical."
        )
    if any(isinstance(level, float) and np.isinf(level) for level in levels):
        raise JointModelError(f"{title} has an infinite grade. Correct it, or replace it by NaN.")
    return levels


def _places(column: pd.Series, levels: Sequence[Any], title: str, table: Table) -> Ints:
    """Each row's place among the `levels`, or -1 if it is missing."""
    codes, labels = factor_codes(column)
    places = [levels.index(label) if label in levels else -2 for label in labels]
    found = np.array([*places, -1])[codes]
    if (unseen := found == -2).any():
        raise JointModelError(
            f"{title} has {listed(labels[code] for code in codes[unseen])} "
            f"({table.rows(unseen)}), but the model knows only {listed(levels, 20)}. Recode these "
            "values."
        )
    return np.asarray(found)


def _refuse_text_limits(column: pd.Series, name: str, table: Table) -> None:
    if column.dtype.kind != "O":
        return
    codes, labels = factor_codes(column)
    found = [_BEYOND.fullmatch(str(label)) for label in labels]
    if not any(found):
        return
    limits: dict[str, set[str]] = {}
    for match in filter(None, found):
        side = "lower" if match[1] in "<≤" else "upper"
        limits.setdefault(side, set()).add(match[2].replace(",", "."))
    arguments = ", ".join(
        f"{side}={min(own) if len(own) == 1 else f'{side}_limit'}"
        for side, own in sorted(limits.items())
    )
    several = any(len(own) > 1 for own in limits.values())
    rows = np.array([*map(bool, found), False])[codes]
    raise JointModelError(
        f"The marker {name!r} holds numbers stored as text, with values beyond a limit, such as "
        f"{listed(labels[code] for code in codes[rows])} ({table.rows(rows)}). They are not "
        "missing, and dropping them biases the fit. Replace each by its limit, convert the column "
        f"with pd.to_numeric, and write censored({name}, {arguments}) on the left of ~"
        f"{', with a column of the limit on each row' * several}."
    )


def _with_trials(
    response: Response, successes: Floats, failures: Floats, formula: MarkerFormula, table: Table
) -> Response:
    for role, values in (("successes", successes), ("failures", failures)):
        _require_within(_COUNT, values, f"In {formula.text!r}, the number of {role}", table)
    trials = np.round(successes) + np.round(failures)
    with np.errstate(invalid="ignore"):  # no trials are no measurement
        shares = np.where(np.isinf(trials), np.inf, np.round(successes) / trials)
    return response._replace(values=shares, known=trials[None])


def _with_limits(
    response: Response,
    values: Floats,
    limits: Mapping[str, Any],
    formula: MarkerFormula,
    table: Table,
) -> Response:
    """Put the values at or beyond a limit exactly on it. A missing limit is none."""
    known = np.empty((2, len(values)))
    for row, role, none in zip(known, ("lower", "upper"), (-np.inf, np.inf), strict=True):
        given = limits.get(role, none)
        row[:] = np.where(np.isnan(given), none, given)
    lower, upper = known
    if (crossed := (lower >= upper) & ~np.isnan(values)).any():
        raise JointModelError(
            f"In {formula.text!r}, the lower limit is not below the upper ({table.rows(crossed)}). "
            "Correct the limits; one that is missing means that there is none."
        )
    slack = np.minimum(_ROUNDING * np.abs(known), _LARGEST_ROUNDING)
    values = np.where(values <= lower + slack[0], lower, values)
    return response._replace(
        values=np.where(values >= upper - slack[1], upper, values), known=known
    )


def note_levels(response: Response, name: str, family: FamilyChoice, log: Log) -> None:
    """Check the levels that a response was found to have."""
    if response.unused and family.unit.has_grades and len(response.levels) > 1:
        log.warn(
            f"A grade of {name!r} that never occurs on the rows used has no cut point and is never "
            f"predicted: {listed(response.unused)}. Merge it with a neighbour, or leave it out of "
            "the levels."
        )


def note_values(
    values: Floats,
    known: Floats | None,
    levels: tuple[Any, ...],
    name: str,
    family: FamilyChoice,
    log: Log,
) -> None:
    """Check and describe the N measurements that a fit uses, which may be a part of them all."""
    unit = family.unit
    if unit.has_grades:
        ranks = np.searchsorted(grade_scores(levels), values)
        counts = np.bincount(ranks, minlength=len(levels))
        log.check(partial(_judge_grades, name=name, levels=levels), counts)
    elif unit.has_trials:
        counts = np.array([np.count_nonzero(values < 1), np.count_nonzero(values > 0)])
        log.check(partial(_judge_outcomes, name=name, levels=levels), counts)
    elif known is not None:
        log.check(partial(_judge_limits, name=name), (values == known).sum(axis=1), len(values))
    if not unit.support.is_discrete and not unit.has_grades:
        distinct = pd.unique(values[:256])
        distinct = pd.unique(values) if len(distinct) <= 2 else distinct
        check = partial(_warn_if_binary, name=name, errors=unit.title)
        log.check(check, distinct[:3].tolist(), len(values))


def _judge_grades(log: Log, counts: Ints, name: str, levels: tuple[Any, ...]) -> None:
    if len(levels) < 2:
        raise JointModelError(
            f"The marker {name!r} is constant: no grade but {listed(levels)} ever occurs. Check "
            "the response in long_formula."
        )
    if not counts.all():
        raise JointModelError(
            f"The grade {listed(levels[j] for j in np.flatnonzero(counts == 0))} of {name!r} "
            "occurs only on rows that are dropped. Remove those rows, or merge it with a neighbour."
        )
    log.remarks.append(f"Grades of {name}: {' < '.join(map(str, levels))}.")


def _judge_outcomes(log: Log, counts: Ints, name: str, levels: tuple[Any, ...]) -> None:
    if not counts.all():
        only = int(np.argmax(counts))
        every = repr(levels[only]) if levels else ("a failure (0)", "a success (1)")[only]
        raise JointModelError(
            f"The marker {name!r} is constant: every outcome is {every}, and the other level never "
            "occurs. Check the response in long_formula."
        )
    if levels:
        log.remarks.append(f"{name} is modelled as the chance of {levels[1]} against {levels[0]}.")


def _judge_limits(log: Log, counts: Ints, n_rows: int, name: str) -> None:
    if counts.sum() == n_rows:
        raise JointModelError(
            f"Every measurement of {name!r} is at or beyond a limit. Give the limits on the scale "
            "of the response, as in censored(log(y), lower=log(0.5))."
        )
    sides = zip(counts.tolist(), ("lower", "upper"), strict=True)
    reached = " and ".join(f"{count:,} at the {side} limit" for count, side in sides if count)
    log.remarks.append(f"Censored measurements of {name}: {reached or 'none'}.")


def _warn_if_binary(log: Log, found: list[float], n_rows: int, name: str, errors: str) -> None:
    if len(set(found)) == 2 < n_rows:
        event = name if set(found) == {0, 1} else f"I({name} == {max(found):.10g})"
        log.warn(
            f"The marker {name!r} has only the values {min(found):.10g} and {max(found):.10g}, but "
            f"is fitted with {errors} errors, so its coefficients are not log odds and the "
            f"associations may be biased. Model {event} with family='binomial'."
        )
