"""Refuse an association that no data could tell from the hazard's other terms."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jmstats.cohort.association_designs import AssociationDesign
from jmstats.cohort.cohort import Cohort, HazardDesign
from jmstats.cohort.rank import Dependence, find_dependence
from jmstats.common.arrays import Floats, Ints
from jmstats.errors import JointModelError


def refuse_aliased_associations(
    cohort: Cohort, terms: Sequence[AssociationDesign], associations: Sequence[str]
) -> None:
    """Look at arbitrary β and b: a dependence that holds there holds for all."""
    n_nodes = len(terms[0].random)
    one_time = _association_values(cohort, terms, np.array([n_nodes // 2]))
    for cause, hazard in enumerate(cohort.hazards, 1):
        if _dependence(hazard, one_time) is None:  # the usual case, at little cost
            continue
        found = _dependence(hazard, _association_values(cohort, terms, np.arange(n_nodes)))
        first = len(hazard.covariates)
        if found is None or found.column < first:
            continue
        names = [
            f"the {association} of {cohort.structure.markers[term.marker].response}"
            for term, association in zip(terms, associations, strict=True)
        ]
        others = [names[column - first] for column in found.partners if column >= first]
        if len(others) < len(found.partners):
            others.append("the covariates in surv_formula")
        raise JointModelError(
            f"In the hazard of cause {cause}, {names[found.column - first]} is determined by "
            f"{' and '.join(others) or 'the baseline, or that of each stratum'}, so its effect "
            "cannot be estimated. Leave a feature out of association, or a marker's covariate "
            "out of surv_formula. A slope also becomes distinct with a random slope."
        )


def _association_values(cohort: Cohort, terms: Sequence[AssociationDesign], nodes: Ints) -> Floats:
    """(associations, nodes, rows of follow-up)."""
    values = []
    for term in terms:
        units = cohort.markers[term.marker].units
        rng = np.random.default_rng(term.marker)  # a marker's features share its β and b
        fixed = units.fixed_map @ rng.standard_normal(len(units.fixed_map))
        effects = units.random_map @ rng.standard_normal((len(units.random_map), cohort.n_subjects))
        level = np.tensordot(fixed[term.varying_columns], term.time_varying[:, nodes], 1)
        level += fixed[term.constant_columns] @ term.time_constant
        values.append(cohort.rows_by_subject.repeat(level + term.random[nodes] @ effects))
    return np.array(values)


def _dependence(hazard: HazardDesign, values: Floats) -> Dependence | None:
    """The baseline takes up a constant for each stratum and time."""
    n_associations, n_nodes, n_rows = values.shape
    stratum = np.zeros(n_rows, np.intp) if hazard.stratum is None else hazard.stratum
    groups = (stratum * n_nodes + np.arange(n_nodes)[:, None]).ravel()
    columns = np.vstack([np.tile(hazard.covariates, n_nodes), values.reshape(n_associations, -1)])
    return find_dependence(columns, centred=True, groups=groups)
