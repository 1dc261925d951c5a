"""Posterior moments where some markers' visits are terms of the integrand.

The axes are ordered so that each such marker depends on only the first k of them. A product rule
then meets its visits at the nodes of those axes alone, however many the hazards add.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jmstats.common.algebra import apply, product, transpose
from jmstats.common.arrays import Floats, Ints, consecutive
from jmstats.integration.node_sums import log_densities
from jmstats.integration.posterior import (
    CentredIntegrand,
    Integrand,
    Loadings,
    Moments,
    Nodes,
    VisitMeans,
    distant_start,
    marginal,
    node_terms,
    summed_moments,
)
from jmstats.integration.probing import Rivals, probed_groups, probed_indices
from jmstats.integration.quadrature import (
    MOST_NODES,
    Grid,
    NodeGroup,
    Resolution,
    capped,
    wide_grid,
)
from jmstats.integration.visit_modes import SeenDensity
from jmstats.integration.visit_sums import add_visits, runs_of_subjects, sums_with_visits
from jmstats.integration.visit_terms import Visits
from jmstats.submodels.outcomes import EventLaw

_USUAL = Resolution(1e-6)
_APART = 2.0  # widths of the posterior, beyond which two modes are not the same


def visit_axes(of_markers: list[Floats], of_hazards: Floats) -> Loadings:
    """Axes that span each marker's rows of L (k, q) in turn, and then the hazards' (T, q)."""
    rows = np.nan_to_num(np.vstack(of_markers))
    basis, k = np.linalg.qr(rows.T, mode="complete")[0], len(rows)
    if k == len(basis):
        return Loadings(of_hazards, basis, k)
    finite = np.nan_to_num(of_hazards)
    others = Loadings.of(finite @ basis[:, k:], np.abs(finite).max())
    basis[:, k:] = basis[:, k:] @ others.basis
    return Loadings(of_hazards, basis, k + others.rank)


class CentredVisits(NamedTuple):
    """A `VisitIntegrand` about each subject's highest mode."""

    rest: CentredIntegrand
    visits: tuple[Visits, ...]  # in terms of x
    rivals: Rivals | None

    def weights(self, error: float, spread: Floats) -> Iterator[tuple[Ints, Grid, Floats]]:
        """Yield runs of subjects, their rule in x, and their posteriors (M, subjects) on its nodes.

        A rule depends on its subject alone. It gives, within about `error`, the mean of a function
        that is as steep as exp(-A exp(spread'x)), for a `spread` (d, n).
        """
        indices = probed_indices(*self, np.full(spread.shape, error), spread)
        terms, (rules, rule) = node_terms(self.rest)[0], np.unique(indices, False, True, axis=1)
        for number, wanted in enumerate(rules.T.tolist()):
            members, grid = np.flatnonzero(rule == number), wide_grid(capped(wanted, MOST_NODES))
            own, visits = terms.take(members), [marker.take(members) for marker in self.visits]
            for part in runs_of_subjects(len(grid.nodes), own, visits):
                density = log_densities(grid, own, part)[0]
                for marker in visits:
                    add_visits(density, marker.take(part), grid)
                weight = np.exp(density - density.max(axis=0))
                yield members[part], grid, weight / weight.sum(axis=0)


@dataclass(frozen=True)
class VisitIntegrand:
    """The posteriors of n subjects: the `rest`, on `visit_axes`, times their visits' densities."""

    rest: Integrand
    visits: tuple[Visits, ...]  # in terms of the coordinates along those axes

    @property
    def law(self) -> EventLaw | None:
        return self.rest.law

    def integrate(
        self, previous: Nodes | None, resolution: Resolution | None
    ) -> tuple[Moments, Nodes]:
        """As `Integrand.integrate`, with as many nodes as trials along each axis call for."""
        groups = previous.groups if previous and resolution is None else ()
        keeps_orders = bool(groups) and len(groups[0].orders) == self.rest.loadings.rank
        centred = self.centred(previous.mode if previous else None, seek_rivals=not keeps_orders)
        if not keeps_orders:
            groups = probed_groups(*centred, resolution or _USUAL)
        return _moments(centred, groups), Nodes(centred.rest.centre, groups)

    def centred(self, start: Floats | None = None, seek_rivals: bool = True) -> CentredVisits:
        """Centre the coordinates at the mode, sought from `start` (q, n), with unit curvature."""
        rest, seen = self.rest, marginal(self.rest)
        own = seen.precision, seen.linear, rest.weights, seen.loadings, rest.law
        density = SeenDensity(*own, self.visits)
        mode, factor = density.mode(seen.along(distant_start(rest) if start is None else start))
        others = []
        if seek_rivals:
            others = [density.mode(each) for each in density.other_starts(mode)]
        if others:
            modes, factors = (np.array(each) for each in zip((mode, factor), *others, strict=True))
            masses = np.nan_to_num(list(map(density.log_mass, modes, factors)), nan=-np.inf)
            best, subjects = masses.argmax(axis=0), np.arange(mode.shape[1])
            mode, factor = (
                modes[best, :, subjects].T,
                np.moveaxis(factors[best, ..., subjects], 0, 2),
            )
        turned = self._turned(factor.copy(), seen.precision)
        rivals = _rivals(modes - mode, masses, turned) if others else None
        visits = tuple(marker.substituted(mode, turned) for marker in self.visits)
        return CentredVisits(seen.centred(mode, factor, turned), visits, rivals)

    def _turned(self, factor: Floats, precision: Floats) -> Floats:
        """Turn each marker's own axes to those along which its visits tell most, and least.

        What is far from normal then lies along few axes, and a ridge does not cross the grid.
        """
        ends = [len(marker.loadings) for marker in self.visits]
        for axes in consecutive(np.diff([0, *ends]).tolist()):
            if axes.stop - axes.start > 1:
                columns = factor[:, axes]
                prior = product(transpose(columns), product(precision, columns))
                vectors = np.linalg.eigh(np.nan_to_num(np.moveaxis(prior, 2, 0)))[1]
                factor[:, axes] = product(columns, np.moveaxis(vectors, 0, 2))
        return factor


def _rivals(shifts: Floats, log_masses: Floats, factor: Floats) -> Rivals:
    """From the modes (R, d, n) less the highest, and their log masses (R, n)."""
    matrices = np.moveaxis(factor, 2, 0)
    matrices = np.where(np.isfinite(matrices), matrices, np.eye(len(factor)))
    places = np.linalg.solve(matrices, shifts.T).T
    shares = np.exp(log_masses - log_masses.max(axis=0))
    return Rivals(np.abs(places), shares * (np.linalg.norm(places, axis=1) > _APART))


def _moments(centred: CentredVisits, groups: tuple[NodeGroup, ...]) -> Moments:
    rest, (n_terms, rank, n) = centred.rest, centred.rest.loadings.shape
    terms, in_window = node_terms(rest)
    sums = np.empty((1 + rank + rank * rank + n_terms * (1 + rank) + 1, n))
    by_visit: list[Floats] = []
    for group in groups:
        members, grid = group.members, wide_grid(group.orders)
        visits = [marker.take(members) for marker in centred.visits]
        sums[:, members], found = sums_with_visits(grid, terms.take(members), in_window, visits)
        by_visit = by_visit or [
            np.empty((len(own), len(marker.eta)))
            for own, marker in zip(found, centred.visits, strict=True)
        ]
        for whole, own, marker in zip(by_visit, found, centred.visits, strict=True):
            whole[:, members if isinstance(members, slice) else marker.runs.take(members)[1]] = own

    means = []
    for own, marker in zip(by_visit, centred.visits, strict=True):
        own /= marker.runs.repeat(sums[0])
        tilted = apply(marker.runs.repeat(rest.factor[:, :rank]), own[1 : 1 + rank])
        tilted += marker.runs.repeat(rest.centre) * own[0]
        means.append(VisitMeans(own[0], tilted, own[1 + rank :]))
    return replace(summed_moments(rest, sums), of_visits=tuple(means))
