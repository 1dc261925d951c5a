"""Give a cohort the designs of its trajectories, on a grid of times that all its parts share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np
import pandas as pd

from jmstats.cohort.association_designs import AssociationDesign, AssociationDesigns
from jmstats.cohort.cohort import Cohort, added
from jmstats.cohort.pieces import Stretches
from jmstats.cohort.span_grid import SpanGrid
from jmstats.cohort.structure import HazardTerm
from jmstats.cohort.time_grid import TimeGrid
from jmstats.common.arrays import Floats, Held
from jmstats.errors import JointModelError
from jmstats.submodels.families import family_for
from jmstats.tables.aliasing import described, refuse_aliased
from jmstats.tables.mixing import mixing_matrices
from jmstats.tables.specification import Specification
from jmstats.tables.subject_table import SubjectTable
from jmstats.tables.trajectory import TimedFormulas, Trajectories, multiplier_of

_EXAMPLES = 16  # subjects whose designs guide the choice of panels
_SMALL = 1000  # subjects
_MOST_NUMBERS = 400_000_000  # rows times nodes; a grid beyond this is not tried

Grid = TimeGrid | SpanGrid


@dataclass(frozen=True)
class Followed:
    """What it takes to make a cohort's designs on another grid."""

    examples: Trajectories  # of a few subjects
    tables: Held  # each part's `subject_table`

    def on_finer_grid(
        self, cohort: Cohort, /, *, panels: tuple[int, ...] | None = None
    ) -> Cohort | None:
        """Halve some panels or all, in the same working units; None if the grid is exact."""
        assert cohort.association_designs is not None
        grid = cohort.association_designs.grid
        return _on_grid(cohort, self, grid.halved(panels)) if grid.panels else None


def follow_trajectories(
    cohort: Cohort, spec: Specification, tables: Held, *, exact: bool = False
) -> tuple[Cohort, Followed]:
    """Give a cohort its association's designs, on a first grid or on every event time."""
    times = np.unique(np.concatenate([sets.time for sets in cohort.risk_sets]))
    stride = max(cohort.n_subjects // _EXAMPLES, 1)
    some, rows = _joined(cohort.each(_examples, tables, stride))
    forms = [form for baseline in spec.submodels.baselines for form in baseline.forms]
    span = times[0], times[-1]
    if forms:  # whose hazards run between the event times too
        span = min(form.start for form in forms), max(form.axis.last for form in forms)
    changes = cohort.each(lambda _, own: own.since[own.since > 0].min(initial=np.inf), tables)
    examples = Trajectories(TimedFormulas.of(spec), some, *span, min(changes))

    def curves(when: Floats) -> Floats:
        found: list[Floats] = []
        for term in spec.structure.terms:
            fixed = examples.fixed(term, rows, when)
            if not forms and not term.on_response:  # a free baseline takes up what all share
                fixed = fixed - fixed[:, :, :1]
            found.append(fixed.swapaxes(1, 2).reshape(-1, len(when)))
            found += [examples.random(term, when).T, examples.in_time(term, when)[None]]
        return np.concatenate(found)

    grid: Grid
    if forms:
        # In a small cohort, spare panels cost less than making the designs again would.
        least = 4 if cohort.n_subjects <= _SMALL else 2
        grid = SpanGrid.choose(span, times, examples.knots, curves, least)
    else:
        grid = TimeGrid.exact(times) if exact else TimeGrid.choose(times, examples.knots, curves)
    followed = Followed(examples, tables)
    cohort = _on_grid(cohort, followed, grid)
    refuse_aliased(cohort)
    if mixing := mixing_matrices(cohort):
        cohort = cohort.with_parts(cohort.map(_with_mixing, mixing))
    return cohort, followed


def _with_mixing(part: Cohort, mixing: tuple[Floats, ...]) -> Cohort:
    assert part.association_designs is not None
    return replace(part, association_designs=replace(part.association_designs, mixing=mixing))


def _examples(part: Cohort, table: SubjectTable, stride: int) -> tuple[SubjectTable, Stretches]:
    """Every so many subjects, each with the last of their rows."""
    subjects = np.arange(0, part.n_subjects, stride)
    rows = part.stretches.take(part.rows_by_subject.last(np.arange(len(part.exit)))[subjects])
    chosen = np.zeros(part.n_subjects, bool)
    chosen[rows.subject] = True
    return table.known(chosen), rows._replace(subject=(np.cumsum(chosen) - 1)[rows.subject])


def _joined(parts: Sequence[tuple[SubjectTable, Stretches]]) -> tuple[SubjectTable, Stretches]:
    tables, rows = zip(*parts, strict=True)
    firsts = np.cumsum([0, *(len(own.subject) for own in rows)])
    subject, row_subject = (
        np.concatenate([own.subject + first for own, first in zip(each, firsts, strict=False)])
        for each in (tables, rows)
    )
    frame = pd.concat([table.frame for table in tables], ignore_index=True)
    table = SubjectTable(frame, subject, np.concatenate([table.since for table in tables]))
    multipliers = None if rows[0].multipliers is None else np.hstack([r.multipliers for r in rows])
    return table, Stretches(row_subject, np.concatenate([r.moment for r in rows]), multipliers)


def _on_grid(cohort: Cohort, followed: Followed, grid: Grid) -> Cohort:
    """Any designs that the cohort has already lend the new ones their working units."""

    def with_designs(part: Cohort, terms: list[AssociationDesign]) -> Cohort:
        mixing = part.association_designs.mixing if part.association_designs else ()
        designs = AssociationDesigns(grid, tuple(terms), mixing)
        return replace(part, association_designs=designs, shared_risk_sets=part.risk_sets)

    pairs = zip_longest(cohort.structure.terms, cohort.association_terms)
    terms = [_term(cohort, followed, grid, term, like) for term, like in pairs]
    return cohort.with_parts(cohort.map(with_designs, terms))


def _term(
    cohort: Cohort, followed: Followed, grid: Grid, term: HazardTerm, like: AssociationDesign | None
) -> Held:
    examples, nodes = followed.examples, grid.nodes
    fixed = cohort.keep(cohort.map(_fixed, examples, followed.tables, term, nodes))
    random = examples.random(term, nodes)
    sizes = np.max(
        cohort.each(lambda _, x: np.maximum(x.max(axis=(1, 2)), -x.min(axis=(1, 2))), fixed), axis=0
    )
    reference = _central_subject(cohort, fixed, sizes) if like is None else like.reference
    number, place = reference
    at_reference = cohort.each(lambda _, x: x.take(place, axis=2, mode="clip"), fixed)[number]
    if axes := [axis for baseline in cohort.structure.baselines for axis in baseline.axes]:
        typical = np.argmin(np.abs(nodes - np.median([axis.typical for axis in axes])))
        constant = at_reference[:, [typical]] if like is None else like.at_reference[:, :1]
        at_reference = np.repeat(constant, len(nodes), axis=1)

    origin = np.ones(1) if term.marker is None else cohort.markers[term.marker].units.fixed_origin
    changes, levels, squares = zip(
        *cohort.each(_departures, fixed, at_reference, origin), strict=True
    )
    varies, differs = (np.max(each, axis=0) > 1e-9 * sizes for each in (changes, levels))
    n_rows, of_multiplier = cohort.total(_multiplier_squares, term)
    # So that z alone tells how much the random effects matter.
    size = float(np.sqrt(of_multiplier / n_rows)) or 1.0
    outside = size * examples.in_time(term, nodes) if term.on_response else None
    random = random if term.on_response else random * size
    if like is not None:
        unit = like.unit
    else:
        unit = _unit(cohort, examples.formulas.time_name, term, random, added(squares) / n_rows)
        if outside is not None:
            unit = _on_response(cohort, term, unit, origin @ at_reference, outside)
    if outside is not None:
        varies, differs = varies | np.ptp(at_reference, axis=1).astype(bool), sizes > 0
        at_reference = 0 * at_reference
    time_varying, time_constant = np.flatnonzero(varies), np.flatnonzero(~varies & differs)

    def design(part: Cohort, fixed: Floats) -> AssociationDesign:
        # So events read the same interpolant as the risk sets do.
        ends = np.flatnonzero(part.ending)
        weights = grid.weights(part.exit[ends])

        def on_rows(at_events: Floats) -> Floats:
            whole = np.zeros((*at_events.shape[:-1], len(part.exit)))
            whole[..., ends] = at_events
            return whole

        varying, multiplier = fixed[time_varying], multiplier_of(term, part.stretches)
        varying -= at_reference[time_varying, :, None]
        return AssociationDesign(
            term=term,
            unit=unit,
            reference=reference,
            at_reference=at_reference,
            constant_columns=time_constant,
            time_constant=fixed[time_constant, 0] - at_reference[time_constant, :1],
            varying_columns=time_varying,
            time_varying=varying,
            varying_at_events=on_rows(np.einsum("gjr,jr->gr", varying[..., ends], weights)),
            random=random,
            random_at_events=on_rows(random.T @ weights),
            multiplier=None if multiplier is None or term.marker is None else multiplier / size,
            outside=outside,
            outside_at_events=None if outside is None else on_rows(outside @ weights),
        )

    return cohort.map(design, fixed)


def _multiplier_squares(part: Cohort, term: HazardTerm) -> tuple[int, float]:
    """With the number of rows."""
    multiplier = multiplier_of(term, part.stretches) if term.multipliers else None
    return len(part.exit), len(part.exit) if multiplier is None else float(multiplier @ multiplier)


def _unit(
    cohort: Cohort, time_name: str, term: HazardTerm, random: Floats, by_node: Floats
) -> float:
    """From z (J, q), and the mean square (J,) of x'β about the reference."""
    of_effects = 0.0
    if term.marker is not None:
        on_working = random @ cohort.markers[term.marker].units.random_map
        of_effects = np.mean(on_working**2) * random.shape[1]
    # The subjects may differ at earlier times only.
    at_end = 0.0 if term.time_functions else by_node[-1]
    if unit := float(np.sqrt(of_effects + at_end or by_node.mean())):
        return unit
    remedy = f"Leave {term.group!r} out of {'association' if term.feature else 'tt()'}"
    if term.feature and not (term.multipliers or term.time_functions):
        curved = f"I({time_name}^2)" if term.feature.name == "acceleration" else time_name
        remedy = f"Add {curved} to the random effects, or leave {term.group!r} out of association"
    raise JointModelError(
        f"T{described(cohort.structure, term)[1:]} is the same for all subjects, so its effect "
        f"cannot be told from the baseline hazard. {remedy}."
    )


def _on_response(
    cohort: Cohort, term: HazardTerm, unit: float, typical: Floats, outside: Floats
) -> float:
    """Carry the `unit` of η to the response scale, about its `typical` values (J,)."""
    family = family_for(cohort.structure.markers[term.marker or 0])
    slopes = family.inverse_link(np.median(typical) + unit * np.linspace(-1, 1, 5))[1]
    return float(unit * slopes.mean() * np.sqrt(np.mean(outside**2)))


def _fixed(
    part: Cohort, examples: Trajectories, table: SubjectTable, term: HazardTerm, nodes: Floats
) -> Floats:
    """x as (p, J, R)."""
    if len(nodes) * len(part.exit) > _MOST_NUMBERS:
        raise JointModelError(
            f"Following the trajectories needs {len(nodes)} times for each of "
            f"{len(part.exit):,} rows of follow-up, beyond the limit of {_MOST_NUMBERS:,} in all. "
            'Use fewer knots in time, or association="shared".'
        )
    return replace(examples, subject_table=table).fixed(term, part.stretches, nodes)


def _central_subject(cohort: Cohort, fixed: Held, sizes: Floats) -> tuple[int, int]:
    """The part and the place of the row whose x is nearest the mean at the middle node."""

    def nearest(_: Cohort, x: Floats) -> tuple[float, int]:
        distances = (((x - mean) / np.where(sizes, sizes, 1.0)[:, None]) ** 2).sum(axis=0)
        return distances.min(), int(np.argmin(distances))

    middle = cohort.map(lambda _, x: x[:, x.shape[1] // 2], fixed)
    mean = cohort.total(lambda _, x: x.sum(axis=1, keepdims=True), middle)
    mean /= cohort.total(lambda part: len(part.exit))
    distances, places = zip(*cohort.each(nearest, middle), strict=True)
    return (number := int(np.argmin(distances))), places[number]


def _departures(
    _: Cohort, fixed: Floats, reference: Floats, coefficients: Floats
) -> tuple[Floats, ...]:
    """Of x less the reference's: its greatest change in time and first size (p,); Σ (x'β)² (J,)."""
    changes, levels, mean = np.zeros(len(fixed)), np.zeros(len(fixed)), np.zeros(fixed.shape[1:])
    for j, coefficient in enumerate(coefficients):
        if np.array_equal(fixed[j].min(axis=1), reference[j]) and not np.ptp(fixed[j], 1).any():
            continue
        first = fixed[j, 0] - reference[j, 0]
        levels[j] = np.abs(first).max()
        for node, (values, own) in enumerate(zip(fixed[j], reference[j], strict=True)):
            column = values - own
            changes[j] = max(changes[j], np.abs(column - first).max())
            mean[node] += coefficient * column
    return changes, levels, np.einsum("jn,jn->j", mean, mean)
