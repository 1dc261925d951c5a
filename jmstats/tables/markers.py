"""Read each marker's measurements from the table of visits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jmstats.cohort.rank import find_dependence
from jmstats.cohort.rows import MarkerRows
from jmstats.common.arrays import Bools, Floats
from jmstats.common.limits import MARKER_EFFECTS
from jmstats.common.wording import counted
from jmstats.errors import JointModelError
from jmstats.formula import Design, Expression
from jmstats.tables.dropped import Drop, Log, Share
from jmstats.tables.evaluator import refuse_dependence
from jmstats.tables.missing import any_missing, explain, unusable
from jmstats.tables.request import Request, names_in
from jmstats.tables.responses import Response, note_levels, note_values, read_response
from jmstats.tables.specification import MarkerDesigns
from jmstats.tables.visits import Visits


def no_measurements(designs: MarkerDesigns, timed: bool) -> MarkerRows:
    """Give a marker's arrays for subjects who have no visits yet."""
    fixed, random, *own = (np.empty((len(design.labels), 0)) for design in designs.designs)
    values, rows = np.empty(0), np.empty(0, dtype=int)
    time = values if timed else None
    return MarkerRows(values, fixed, random, own[0] if own else None, time, rows, rows)


class _Evaluated(NamedTuple):
    """A marker's formulas on every row, and the columns that they cannot do without."""

    response: Response
    fitted: list[tuple[Design, Floats]]
    offsets: list[tuple[Expression, Floats]]
    variables: list[str]

    def designs(self) -> MarkerDesigns:
        response, (fixed, random, *own) = self.response, (design for design, _ in self.fitted)
        offsets = tuple(offset for offset, _ in self.offsets)
        rest = own[0] if own else None, offsets, response.beside, response.levels
        return MarkerDesigns(response.expression, fixed, random, *rest)


def _evaluated(
    request: Request, m: int, visits: Visits, known: MarkerDesigns | None, responses: bool
) -> _Evaluated:
    evaluator, formula, family = visits.evaluator, request.markers[m], request.families[m]
    table = evaluator.table
    texts = [formula.rhs, request.randoms[m].rhs, *filter(None, [request.variances[m]])]
    measured = formula.left_texts if "trials" in formula.known else [formula.response]
    variables = evaluator.variables([*measured * responses, *texts, *formula.offsets])
    if visits.time_name is not None and visits.time_name not in variables:
        variables.append(visits.time_name)

    if known is not None and not responses:
        response = Response(known.response, np.zeros(len(table)), known.beside)
    else:
        response = read_response(evaluator, formula, family, known)

    def complete() -> Bools:
        is_measured = (visits.subject >= 0) & ~np.isnan(response.values)
        return is_measured & ~any_missing(table.frame, variables)

    sources: Sequence[Design | str] = known.designs if known else texts
    of_fixed = {"subject": visits.subject, "intercept": not family.unit.has_grades}
    options: list[dict[str, Any]] = [of_fixed, {"limit": MARKER_EFFECTS}, {}]
    pairs = zip(sources, options, strict=False)
    fitted = [evaluator.design(source, complete, **own) for source, own in pairs]
    for where, (design, matrix) in zip(_arguments(request, m), fitted, strict=False):
        if len(matrix) == 0 and design.intercept:
            raise JointModelError(f"There are no terms in {where}. Keep at least the intercept.")
    added: Sequence[Expression | str] = known.offsets if known else formula.offsets
    offsets = [evaluator.numbers(each, f"The offset in {formula.text!r}") for each in added]
    return _Evaluated(response, fitted, offsets, variables)


def _arguments(request: Request, m: int) -> tuple[str, ...]:
    """Where the user wrote each of a marker's designs."""
    fixed, random = request.markers[m].text, request.randoms[m].text
    return f"long_formula {fixed!r}", f"random {random!r}", "variance_formula"


def learn_marker(request: Request, m: int, visits: Visits, log: Log) -> MarkerDesigns:
    """Fit marker m's formulas to visits that stand for a larger table."""
    evaluated = _evaluated(request, m, visits, None, True)
    note_levels(evaluated.response, request.markers[m].response, request.families[m], log)
    return evaluated.designs()


def read_marker(
    request: Request,
    m: int,
    visits: Visits,
    log: Log,
    known: MarkerDesigns | None = None,
    responses: bool = True,
) -> tuple[MarkerDesigns, MarkerRows]:
    """Fit marker m's formulas to the visits, or apply their `known` fit.

    The visits are then new, unless they are a part of the table that the model is fitted to.
    """
    evaluator, formula = visits.evaluator, request.markers[m]
    table, is_new = evaluator.table, known is not None and not evaluator.table.is_part
    evaluated, family = _evaluated(request, m, visits, known, responses), request.families[m]
    response, fitted, offsets, variables = evaluated
    others = [] if visits.time is None else [(visits.time_name or "", visits.time)]
    others += [(f"offset({offset.text})", values) for offset, values in offsets]
    keep = None if visits.subject.min() >= 0 else visits.subject >= 0
    bad = unusable([response.values, *(values for _, values in (*fitted, *others))])
    unmeasured = lost = 0
    if bad is not None:
        columns = [
            (formula.response + " / trials" * ("trials" in formula.known), response.values),
            *others,
        ]
        for design, matrix in fitted:
            columns += zip(design.terms, matrix, strict=True)
        for lack in explain(bad & (visits.subject >= 0), table, variables, columns):
            lacking = np.flatnonzero(lack.rows)
            own = lack.column in names_in(formula.left_texts)
            column = None if own else lack.column
            drop = Drop(table, lacking, lack.reason, marker=formula.response, column=column)
            if own:
                unmeasured += len(lacking)
            elif lack.column is not None:  # an undefined value has a warning of its own
                lost += len(lacking)
            log.drop(drop)
            if lack.column is None and is_new:  # fitting a formula warns by itself
                log.warn(
                    f"{drop} although no value is missing ({table.rows(lack.rows)}). "
                    "Check for a log or a root of a negative number, or a value outside cut()."
                )
        keep = ~bad if keep is None else keep & ~bad
    if not is_new:
        n_rows = int(np.count_nonzero(visits.subject >= 0))
        idle = unmeasured
        if unmeasured and len(request.markers) > 1:
            needs = (evaluator.variables([marker.response]) for marker in request.markers)
            empty = np.all([any_missing(table.frame, names) for names in needs], axis=0)
            idle = int(np.count_nonzero(empty & (visits.subject >= 0)))
        shares = ("visit", lost + unmeasured, n_rows), ("measurement", lost, n_rows - unmeasured)
        log.count(*shares, ("idle row", idle, n_rows), chosen=_telling)
        left = len(table) if keep is None else int(np.count_nonzero(keep))
        log.check(partial(_require_some, name=formula.response), left)

    fitted = [evaluator.restrict(*pair, keep, refit=known is None) for pair in fitted]
    if known is None:
        response = response.on_rows(keep, family.unit.has_grades)
        note_levels(response, formula.response, family, log)
    position = np.arange(len(table)) if keep is None else np.flatnonzero(keep)
    chosen = slice(None) if keep is None else position
    (_, x), (_, z), *rest = fitted
    rows = MarkerRows(
        response=response.values.copy() if keep is None else response.values[position],
        fixed=x,
        random=_shared_with(x, z),
        family_design=_shared_with(x, rest[0][1]) if rest else None,
        time=None if visits.time is None else _shared_with(x, visits.time[None, chosen])[0],
        subject=visits.subject[chosen],
        position=position,
        offset=np.sum([values[chosen] for _, values in offsets], axis=0) if offsets else None,
        known=None if response.known is None else response.known[:, chosen],
    )
    designs = known or evaluated._replace(response=response, fitted=fitted).designs()
    if not is_new:
        note_values(rows.response, rows.known, designs.levels, formula.response, family, log)
    if known is None:
        check_designs(request, m, designs, rows, len(position))
    return designs, rows


def _telling(shares: list[Share]) -> list[Share]:
    """A marker that is not taken at every visit is routine, and so are markers on rows of their
    own. What was measured and still goes is not, nor are mostly idle rows.
    """
    visits, measurements, (_, idle, n_rows) = shares
    return [visits if 2 * idle > n_rows else measurements]


def _require_some(log: Log, count: int, name: str) -> None:
    if not count:
        raise JointModelError(f"No measurement of {name!r} is left.")


def _shared_with(fixed: Floats, columns: Floats) -> Floats:
    """Give `columns` (c, N) as a view of `fixed` (p, N) if they are among it, to save memory."""
    for start in range(len(fixed) - len(columns) + 1):
        view = fixed[start : start + len(columns)]
        if np.array_equal(view[:, :64], columns[:, :64]) and np.array_equal(view, columns):
            return view
    return columns if columns.flags.owndata else columns.copy()


def check_designs(
    request: Request, m: int, designs: MarkerDesigns, rows: MarkerRows, n_rows: int
) -> None:
    """Refuse what cannot be estimated from `n_rows` measurements with the moments of `rows`."""
    formula, response = request.markers[m], rows.response
    fitted = zip(_arguments(request, m), designs.designs, rows.designs, strict=False)
    for i, (where, design, matrix) in enumerate(fitted):
        if n_rows <= len(matrix):
            raise JointModelError(
                f"{formula.response!r} has {counted(n_rows, 'usable measurement')}, too "
                f"few for the {counted(len(matrix), 'column')} of {where}."
            )
        if not design.intercept:  # the cut points take its place
            matrix = np.vstack([np.ones(len(response)), matrix])
            design = replace(design, labels=("Intercept", *design.labels))
        dependence = find_dependence(matrix, last=response if i == 0 else None)
        if dependence is None:
            continue
        if dependence.column < len(matrix):
            refuse_dependence(dependence, design.labels, where)
        if not dependence.partners:
            raise JointModelError(
                f"The marker {formula.response!r} is constant: every measurement is "
                f"{response[0]:.10g}. Check the response in {where}."
            )
        partners = ", ".join(repr(design.labels[j]) for j in dependence.partners)
        unit = request.families[m].unit
        how = " (complete separation)" * (unit.has_trials or unit.has_grades)
        raise JointModelError(
            f"The marker {formula.response!r} is an exact linear function of {partners}{how}, "
            f"which leaves no variation to model. Check the terms of {where}."
        )
