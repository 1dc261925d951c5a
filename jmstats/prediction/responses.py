"""From the linear predictor to the scale of the response, where the link is not the identity."""

from __future__ import annotations

import numpy as np

from jmstats.cohort.ragged import Ragged
from jmstats.cohort.rows import Occasions
from jmstats.common.algebra import apply, inner, transpose
from jmstats.common.arrays import Floats
from jmstats.integration.risk_nodes import AnyIntegrand, place_nodes
from jmstats.integration.visit_integrand import VisitIntegrand
from jmstats.prediction.predictor import Predictor
from jmstats.submodels.families import mixtures
from jmstats.submodels.families.base import Family

_ERROR = 1e-6  # of a mean over a posterior
_NUMBERS_AT_ONCE = 200_000
_NUDGE = 1e-3  # of η, of its variance, and of a family's parameters in standard errors


def posterior_responses(
    predictor: Predictor, m: int, integrand: AnyIntegrand, runs: Ragged, rows: Occasions
) -> Floats:
    """The posterior means (1 + grades, N) of marker m's `responses`, at rows sorted by subject."""
    model, values, family = predictor.model, predictor.values, predictor.model.families[m]
    eta, extra = model.marker_law(values, m, rows, np.zeros((model.n_effects, 1)))
    on_u = values.factor[model.effects.of_marker[m]].T @ rows.random
    if not isinstance(integrand, VisitIntegrand):
        return _at_all_nodes(family, integrand, runs, eta, on_u, extra)
    centred = integrand.centred()
    rest = centred.rest
    k = len(centred.visits[model.markers_with_nodes.index(m)].loadings)  # the axes that it needs
    eta += inner(on_u, runs.repeat(rest.centre))
    loadings = apply(transpose(runs.repeat(rest.factor[:, :k])), on_u)
    spread, owner = np.zeros(rest.slope.shape), runs.repeat(np.arange(len(rest.log_scale)))
    np.fmax.at(spread[:k].T, owner, np.abs(loadings.T))

    found = mixtures.responses(family, eta, extra)
    for members, grid, weight in centred.weights(_ERROR, spread):
        own, chosen = runs.take(members)
        repeats = int(np.prod(grid.shape[k:]))
        weight = weight.reshape(-1, repeats, len(members)).sum(axis=1)
        columns = own.repeat(np.arange(len(members)))
        width = _NUMBERS_AT_ONCE // len(weight) + 1
        for begin in range(0, len(columns), width):
            some, whose = chosen[begin : begin + width], columns[begin : begin + width]
            nodes = eta[some] + grid.nodes[::repeats, :k] @ loadings[:, some]
            at_nodes = mixtures.responses(family, nodes, mixtures.of_rows(extra, some))
            found[:, some] = np.einsum("gmn,mn->gn", at_nodes, weight[:, whose])
    return found


def _at_all_nodes(
    family: Family, integrand: AnyIntegrand, runs: Ragged, eta: Floats, on_u: Floats, extra: Floats
) -> Floats:
    """Average over each row's subject's nodes, where η is `eta` (N,) plus `on_u` (q, N) times u."""
    found, counts = 0 * mixtures.responses(family, eta, extra), np.diff(runs.bounds)
    total = np.zeros(len(counts))
    for nodes in place_nodes(integrand, _ERROR):
        total += np.bincount(nodes.owner, nodes.weight, len(total))
        for number in range(counts[nodes.owner].max(initial=0)):  # each subject's first row, ...
            own = np.flatnonzero(counts[nodes.owner] > number)
            row = runs.bounds[nodes.owner[own]] + number
            at_nodes = eta[row] + inner(on_u[:, row], nodes.effects[:, own])
            responses = mixtures.responses(family, at_nodes, mixtures.of_rows(extra, row))
            found += [np.bincount(row, each * nodes.weight[own], len(eta)) for each in responses]
    return np.asarray(found / runs.repeat(total))


def equivalent_shifts(
    predictor: Predictor, m: int, rows: Occasions, law: tuple[Floats, Floats | None], root: Floats
) -> Floats:
    """The shifts (D, N) of η that move the mean as the family's parameters and Σ do.

    Those move along each column of `root` (P, D). The `law` is η's mean, and its SD if that follows
    from Σ. Limits formed from such shifts stay within the range of the response.
    """
    model, (eta, sd) = predictor.model, law
    family, places, own = model.families[m], model.places, predictor.values.family[m]
    variance = np.zeros(len(eta)) if sd is None else sd**2

    def mean(eta: Floats, variance: Floats, own: Floats) -> Floats:
        extra = family.extra(own, None)
        return np.asarray(mixtures.mean_responses(family, eta, np.sqrt(variance), extra)[0])

    here = mean(eta, variance, own)
    by_eta = mean(eta + _NUDGE, variance, own) - here
    by_eta[~(by_eta > 1e-13 * np.abs(here))] = np.inf  # the mean has reached its bound
    shifts = np.zeros((root.shape[1], len(eta)))
    if family.has_grades:  # no other family's mean depends on its own parameters
        for moves, unit in zip(root[places.family[m]], np.eye(len(own)), strict=True):
            shifts += np.outer(moves, (mean(eta, variance, own + _NUDGE * unit) - here) / by_eta)
    if sd is not None:
        by_variance = (mean(eta, variance + _NUDGE, own) - here) / by_eta
        b, z = model.effects.of_marker[m], rows.random
        for shift, moves in zip(shifts, root[places.factor].T, strict=True):
            shift += inner(z, model.effects.covariance(moves)[b, b] @ z) * by_variance
    return shifts
