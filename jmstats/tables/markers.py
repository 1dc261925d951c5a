"""Read each marker's measurements from the table of visits."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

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
from jmstats.tables.specification import MarkerDesigns
from jmstats.tables.visits import Visits


def no_measurements(designs: MarkerDesigns, timed: bool) -> MarkerRows:
    """Give a marker's arrays for subjects who have no visits yet."""
    fixed, random, *own = (np.empty((len(design.labels), 0)) for design in designs.designs)
    values, rows = np.empty(0), np.empty(0, dtype=int)
    time = values if timed else None
    return MarkerRows(values, fixed, random, own[0] if own else None, time, rows, rows)


def _evaluated(
    request: Request, m: int, visits: Visits, known: MarkerDesigns | None, responses: bool
) -> tuple[Expression, Floats, list[tuple[Design, Floats]], list[str]]:
    """Marker m's response and designs on every row, and the columns that they need."""
    evaluator, formula = visits.evaluator, request.markers[m]
    table = evaluator.table
    texts = [formula.rhs, request.randoms[m].rhs, *filter(None, [request.variance])]
    variables = evaluator.variables([formula.response, *texts] if responses else texts)
    if visits.time_name is not None and visits.time_name not in variables:
        variables.append(visits.time_name)

    response: Floats
    if known is not None and not responses:
        expression, response = known.response, np.zeros(len(table))
    else:
        source = known.response if known else formula.response
        expression, response = evaluator.numbers(source, f"The marker {formula.response!r}")

    def complete() -> Bools:
        return (visits.subject >= 0) & ~any_missing(table.frame, variables) & ~np.isnan(response)

    sources: Sequence[Design | str] = known.designs if known else texts
    sizes: list[dict[str, Any]] = [{"subject": visits.subject}, {"limit": MARKER_EFFECTS}, {}]
    pairs = zip(sources, sizes, strict=False)
    fitted = [evaluator.design(source, complete, **size) for source, size in pairs]
    for where, (_, matrix) in zip(_arguments(request, m), fitted, strict=False):
        if len(matrix) == 0:
            raise JointModelError(f"There are no terms in {where}. Keep at least the intercept.")
    return expression, response, fitted, variables


def _arguments(request: Request, m: int) -> tuple[str, ...]:
    """Where the user wrote each of a marker's designs."""
    fixed, random = request.markers[m].text, request.randoms[m].text
    return f"long_formula {fixed!r}", f"random {random!r}", "variance_formula"


def learn_marker(request: Request, m: int, visits: Visits) -> MarkerDesigns:
    """Fit marker m's formulas to visits that stand for a larger table."""
    expression, _, fitted, _ = _evaluated(request, m, visits, None, True)
    return MarkerDesigns(expression, *(design for design, _ in fitted))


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
    expression, response, fitted, variables = _evaluated(request, m, visits, known, responses)
    times = [] if visits.time is None else [(visits.time_name or "", visits.time)]
    keep = None if visits.subject.min() >= 0 else visits.subject >= 0
    bad = unusable([response, *(matrix for _, matrix in fitted), *(time for _, time in times)])
    unmeasured = lost = 0
    if bad is not None:
        columns = [(formula.response, response), *times]
        for design, matrix in fitted:
            columns += zip(design.terms, matrix, strict=True)
        for lack in explain(bad & (visits.subject >= 0), table, variables, columns):
            lacking = np.flatnonzero(lack.rows)
            own = lack.column in names_in([formula.response])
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
    position = np.arange(len(table)) if keep is None else np.flatnonzero(keep)
    chosen = slice(None) if keep is None else position
    (fixed, x), (random, z), *rest = fitted
    rows = MarkerRows(
        response=response.copy() if keep is None else response[position],
        fixed=x,
        random=_shared_with(x, z),
        family_design=_shared_with(x, rest[0][1]) if rest else None,
        time=None if visits.time is None else _shared_with(x, visits.time[None, chosen])[0],
        subject=visits.subject[chosen],
        position=position,
    )
    designs = known or MarkerDesigns(expression, fixed, random, rest[0][0] if rest else None)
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


def note_binary(request: Request, markers: Sequence[MarkerRows], log: Log) -> None:
    for formula, rows in zip(request.markers, markers, strict=True):
        values = pd.unique(rows.response[:256])
        values = pd.unique(rows.response) if len(values) <= 2 else values
        log.check(partial(_warn_if_binary, name=formula.response), values[:3].tolist())


def _warn_if_binary(log: Log, found: list[float], name: str) -> None:
    if len(set(found)) == 2:
        log.warn(
            f"The marker {name!r} has only the values {min(found):.10g} and {max(found):.10g}, but "
            "is fitted with normal errors of constant variance, so its coefficients are not log "
            "odds and the associations may be biased. Model the measurement behind it, or use it "
            "as a covariate on start-stop rows."
        )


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
        raise JointModelError(
            f"The marker {formula.response!r} is an exact linear function of {partners}, which "
            f"leaves no variation to model. Check the terms of {where}."
        )
