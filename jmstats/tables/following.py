"""Give a cohort the designs of its trajectories, on a grid of times that all its parts share."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np
import pandas as pd

from jmstats.cohort.association_designs import AssociationDesign, AssociationDesigns
from jmstats.cohort.cohort import Cohort, added
from jmstats.cohort.ragged import Ragged
from jmstats.cohort.rank import Dependence, find_dependence
from jmstats.cohort.scaling import centre_within, triangular_root
from jmstats.cohort.span_grid import SpanGrid
from jmstats.cohort.time_grid import TimeGrid
from jmstats.common.arrays import Floats, Held, Ints
from jmstats.errors import JointModelError
from jmstats.tables.specification import Specification
from jmstats.tables.trajectory import Trajectories

_EXAMPLES = 16  # subjects whose designs guide the choice of panels
_SMALL = 1000  # subjects
_MOST_NUMBERS = 400_000_000  # subjects times nodes; a grid beyond this is not tried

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
    some = pd.concat(cohort.each(lambda part, table: table.take(part.origin[::stride]), tables))
    forms = [form for baseline in spec.submodels.baselines for form in baseline.forms]
    span = times[0], times[-1]
    if forms:  # whose hazards run between the event times too
        span = min(form.start for form in forms), max(form.axis.last for form in forms)
    examples = Trajectories(spec, some, *span)

    def curves(when: Floats) -> Floats:
        found: list[Floats] = []
        for marker, feature in spec.structure.terms:
            fixed = examples.fixed(marker, feature, np.arange(len(some)), when)
            if not forms:  # a free baseline takes up what all subjects share
                fixed = fixed - fixed[:, :, :1]
            found.append(fixed.swapaxes(1, 2).reshape(-1, len(when)))
            found.append(examples.random(marker, feature, when).T)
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
    _refuse_aliased(cohort)
    return cohort, followed


def _on_grid(cohort: Cohort, followed: Followed, grid: Grid) -> Cohort:
    """Any designs that the cohort has already lend the new ones their working units."""

    def with_designs(part: Cohort, terms: list[AssociationDesign]) -> Cohort:
        designs = AssociationDesigns(grid, tuple(terms))
        return replace(part, association_designs=designs, shared_risk_sets=part.risk_sets)

    pairs = zip_longest(cohort.structure.terms, cohort.association_terms)
    terms = [_term(cohort, followed, grid, m, name, like) for (m, name), like in pairs]
    return cohort.with_parts(cohort.map(with_designs, terms))


def _term(
    cohort: Cohort,
    followed: Followed,
    grid: Grid,
    marker: int,
    feature: str,
    like: AssociationDesign | None,
) -> Held:
    examples, units, nodes = followed.examples, cohort.markers[marker].units, grid.nodes
    fixed = cohort.keep(cohort.map(_fixed, examples, followed.tables, marker, feature, nodes))
    random = examples.random(marker, feature, nodes)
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

    changes, levels, squares = zip(
        *cohort.each(_departures, fixed, at_reference, units.fixed_origin), strict=True
    )
    varies, differs = (np.max(each, axis=0) > 1e-9 * sizes for each in (changes, levels))
    if like is None:
        by_node = added(squares) / cohort.n_subjects
        of_effects = np.mean((random @ units.random_map) ** 2) * len(units.random_map)
        # The subjects may differ at earlier times only.
        unit = float(np.sqrt(of_effects + by_node[-1] or by_node.mean()))
        if unit == 0:
            response = cohort.structure.markers[marker].response
            raise JointModelError(
                f"The {feature} of {response} is the same for all subjects, so its effect cannot "
                f"be told from the baseline hazard. Add {examples.spec.time_name} to the "
                f"random effects, or leave {feature!r} out of association."
            )
    else:
        unit = like.unit
    time_varying, time_constant = np.flatnonzero(varies), np.flatnonzero(~varies & differs)

    def design(part: Cohort, fixed: Floats) -> AssociationDesign:
        weights = _at_events(part, grid)
        varying = fixed[time_varying]
        varying -= at_reference[time_varying, :, None]
        return AssociationDesign(
            marker=marker,
            unit=unit,
            reference=reference,
            at_reference=at_reference,
            constant_columns=time_constant,
            time_constant=fixed[time_constant, 0] - at_reference[time_constant, :1],
            varying_columns=time_varying,
            time_varying=varying,
            varying_at_events=np.einsum("gjn,vjn->vgn", varying, weights),
            random=random,
            random_at_events=random.T @ weights,
        )

    return cohort.map(design, fixed)


def _at_events(part: Cohort, grid: Grid) -> Floats:
    """The nodes' mean weights (V, J, n) at each group of a subject's events.

    So events read the same interpolant as the risk sets do.
    """
    recurrent, n = part.structure.recurrent, part.n_subjects
    owner, recurs = part.rows_by_subject.repeat(np.arange(n)), part.ending == (recurrent or -1)
    weights = np.zeros((1 if recurrent is None else 2, len(grid.nodes), n))
    ends = np.flatnonzero((part.ending > 0) & ~recurs)
    weights[0][:, owner[ends]] = grid.weights(part.exit[ends])
    if recurrent is not None:
        counts = np.bincount(owner[recurs], minlength=n)
        sums = Ragged.from_counts(counts).total(grid.weights(part.exit[recurs]))
        weights[1] = sums / np.maximum(counts, 1)
    return weights


def _fixed(
    part: Cohort,
    examples: Trajectories,
    table: pd.DataFrame,
    marker: int,
    feature: str,
    nodes: Floats,
) -> Floats:
    """x as (p, J, n)."""
    if len(nodes) * part.n_subjects > _MOST_NUMBERS:
        raise JointModelError(
            f"Following the trajectories needs {len(nodes)} times for each of "
            f"{part.n_subjects:,} subjects, beyond the limit of {_MOST_NUMBERS:,} in all. "
            'Use fewer knots in time, or association="shared".'
        )
    return replace(examples, subject_table=table).fixed(marker, feature, part.origin, nodes)


def _central_subject(cohort: Cohort, fixed: Held, sizes: Floats) -> tuple[int, int]:
    """The part and the place of the subject whose x is nearest the mean at the middle node."""

    def nearest(_: Cohort, x: Floats) -> tuple[float, int]:
        distances = (((x - mean) / np.where(sizes, sizes, 1.0)[:, None]) ** 2).sum(axis=0)
        return distances.min(), int(np.argmin(distances))

    middle = cohort.map(lambda _, x: x[:, x.shape[1] // 2], fixed)
    mean = cohort.total(lambda _, x: x.sum(axis=1, keepdims=True), middle) / cohort.n_subjects
    distances, places = zip(*cohort.each(nearest, middle), strict=True)
    return (number := int(np.argmin(distances))), places[number]


def _departures(
    _: Cohort, fixed: Floats, reference: Floats, coefficients: Floats
) -> tuple[Floats, ...]:
    """Of x less the reference's: its greatest change in time and first size (p,); Σ (x'β)² (J,)."""
    changes, levels, mean = np.zeros(len(fixed)), np.zeros(len(fixed)), np.zeros(fixed.shape[1:])
    for j, coefficient in enumerate(coefficients):
        column = fixed[j] - reference[j, :, None]
        if column.any():
            changes[j], levels[j] = np.abs(column - column[0]).max(), np.abs(column[0]).max()
            mean += coefficient * column
    return changes, levels, np.einsum("jn,jn->j", mean, mean)


def _refuse_aliased(cohort: Cohort) -> None:
    """Refuse an association that no data could tell from the hazard's other terms.

    Look at arbitrary β and b: a dependence that holds there holds for all.
    """
    nodes = np.arange(len(cohort.association_terms[0].random))
    for cause, hazard in enumerate(cohort.hazards):
        at_one_time = cohort.map(_hazard_terms, cause, nodes[[len(nodes) // 2]])
        if None in cohort.each(_dependence, at_one_time):  # the usual case, at little cost
            continue
        few = cohort.each(_few_rows, cohort.map(_hazard_terms, cause, nodes))
        columns, groups = map(np.hstack, zip(*few, strict=True))
        found, first = _dependence(cohort, (columns, groups)), len(hazard.covariates)
        if found is None or found.column < first:
            continue
        markers, terms = cohort.structure.markers, cohort.structure.terms
        names = [f"the {feature} of {markers[marker].response}" for marker, feature in terms]
        others = [names[column - first] for column in found.partners if column >= first]
        if len(others) < len(found.partners):
            others.append("the covariates in surv_formula")
        raise JointModelError(
            f"In the hazard of cause {cause + 1}, {names[found.column - first]} is determined by "
            f"{' and '.join(others) or 'the baseline, or that of each stratum'}, so its effect "
            "cannot be estimated. Leave a feature out of association, or a marker's covariate "
            "out of surv_formula. A slope also becomes distinct with a random slope."
        )


def _hazard_terms(part: Cohort, cause: int, nodes: Ints) -> tuple[Floats, Ints]:
    """A cause's covariates and associations on each node and row, and their groups.

    The baseline takes up a constant for each group, which is a stratum at a time.
    """
    hazard, values = part.hazards[cause], []
    for term in part.association_terms:
        units = part.markers[term.marker].units
        rng = np.random.default_rng(term.marker)  # a marker's features share its β and b
        fixed = units.fixed_map @ rng.standard_normal(len(units.fixed_map))
        effects = units.random_map @ rng.standard_normal((len(units.random_map), part.n_subjects))
        level = np.tensordot(fixed[term.varying_columns], term.time_varying[:, nodes], 1)
        level += fixed[term.constant_columns] @ term.time_constant
        values.append(part.rows_by_subject.repeat(level + term.random[nodes] @ effects).ravel())
    stratum = np.zeros(len(part.exit), np.intp) if hazard.stratum is None else hazard.stratum
    groups = (stratum * len(nodes) + np.arange(len(nodes))[:, None]).ravel()
    return np.vstack([np.tile(hazard.covariates, len(nodes)), *values]), groups


def _few_rows(_: Cohort, terms: tuple[Floats, Ints]) -> tuple[Floats, Ints]:
    """Rows with the same dependences: each group's mean, and the spread about the first one's."""
    centred, means = centre_within(*terms)
    groups = np.unique(terms[1])
    spread = means[:, groups[:1]] + triangular_root(centred).T / centred.shape[1] ** 0.5
    return np.hstack([means[:, groups], spread]), np.r_[groups, groups[:1].repeat(len(spread))]


def _dependence(_: Cohort, terms: tuple[Floats, Ints]) -> Dependence | None:
    return find_dependence(terms[0], centred=True, groups=terms[1])
