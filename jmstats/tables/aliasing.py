"""Refuse a term of a hazard that no data could tell from the others."""

from __future__ import annotations

import numpy as np

from jmstats.cohort.cohort import Cohort
from jmstats.cohort.rank import Dependence, find_dependence
from jmstats.cohort.scaling import centre_within, triangular_root
from jmstats.cohort.structure import HazardTerm, Structure
from jmstats.common.arrays import Floats, Ints
from jmstats.errors import JointModelError


def described(structure: Structure, term: HazardTerm) -> str:
    if term.marker is None:
        return f"the term {term.label!r} of tt()"
    response = structure.markers[term.marker].response
    return f"the {term.label.removeprefix(f'{response}.')} of {response}"


def refuse_aliased(cohort: Cohort) -> None:
    """Look at arbitrary β and b: a dependence that holds there holds for all."""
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
        terms = [term for term in cohort.structure.terms if term.is_in(cause)]
        names = [described(cohort.structure, term) for term in terms]
        remedy = (
            "Leave a feature out of association, or a marker's covariate out of surv_formula. A "
            "slope also becomes distinct with a random slope."
        )
        if terms[found.column - first].marker is None:
            remedy = "Leave it out, or use a function of time that changes among the events."
        others = [names[column - first] for column in found.partners if column >= first]
        if len(others) < len(found.partners):
            others.append("the covariates in surv_formula")
        raise JointModelError(
            f"In the hazard of cause {cause + 1}, {names[found.column - first]} is determined by "
            f"{' and '.join(others) or 'the baseline, or that of each stratum'}, so its effect "
            f"cannot be estimated. {remedy}"
        )


def _hazard_terms(part: Cohort, cause: int, nodes: Ints) -> tuple[Floats, Ints]:
    """A cause's covariates and associations on each node and row, and their groups.

    The baseline takes up a constant for each group, which is a stratum at a time.
    """
    hazard, values = part.hazards[cause], []
    for design in (own for own in part.association_terms if own.term.is_in(cause)):
        fixed, effects = np.ones(1), np.zeros((0, part.n_subjects))
        if (m := design.term.marker) is not None:
            units, rng = part.markers[m].units, np.random.default_rng(m)  # its features share these
            fixed = units.fixed_map @ rng.standard_normal(len(units.fixed_map))
            effects = rng.standard_normal((len(units.random_map), part.n_subjects))
            effects = units.random_map @ effects
        level = np.tensordot(fixed[design.varying_columns], design.time_varying[:, nodes], 1)
        level += fixed[design.constant_columns] @ design.time_constant
        random = part.rows_by_subject.repeat(design.random[nodes] @ effects)
        multiplier = 1.0 if design.multiplier is None else design.multiplier
        if design.outside is None:
            values.append((level + multiplier * random).ravel())
        else:  # any curved function will do
            curved = np.arctan(level + random) * multiplier
            values.append((design.outside[nodes, None] * curved).ravel())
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
