"""A family's law where η is itself normal, as it is for a new subject.

Each function takes that normal's mean `eta` and its `sd`, both (N,), and the family's `extra`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from jmstats.common.arrays import Floats, Ints
from jmstats.submodels.families.base import Family

_STEP, _REACH = 0.7, 6.5  # of an evenly spaced rule, in SDs; its error is then below 1e-9
_FINEST_FOR_MEANS, _FINEST_FOR_QUANTILES = 7, 5  # halvings of that step
_NUMBERS_AT_ONCE = 200_000
_HALVINGS, _SECANTS = 10, 4
_LARGEST_COUNT = 2.0**52

Distribution = Callable[[Floats, Ints | slice], Floats]  # P(Y ≤ y), on some of the rows


def of_rows(extra: Floats, rows: Ints | slice) -> Floats:
    return extra if extra.shape[1] == 1 else extra[:, rows]


def responses(family: Family, eta: Floats, extra: Floats) -> Floats:
    """The mean, and then the probability of each grade: (1 + grades, ..., N)."""
    return np.concatenate([family.mean(eta, extra)[None], family.classes(eta, extra)])


def mean_responses(family: Family, eta: Floats, sd: Floats, extra: Floats) -> Floats:
    """The average of the `responses`."""
    found = responses(family, eta, extra)
    for rows, weight, nodes in _for_means(family, eta, sd):
        found[:, rows] = weight @ responses(family, nodes, of_rows(extra, rows))
    return found


def moments(family: Family, eta: Floats, sd: Floats, extra: Floats) -> tuple[Floats, Floats]:
    """The mean and the variance of a measurement."""
    mean, variance = family.mean(eta, extra).copy(), family.variance(eta, extra) + sd**2
    for rows, weight, nodes in _for_means(family, eta, sd):
        own = of_rows(extra, rows)
        means = family.mean(nodes, own)
        mean[rows] = weight @ means
        variance[rows] = weight @ (family.variance(nodes, own) + (means - mean[rows]) ** 2)
    return mean, variance


def _for_means(family: Family, eta: Floats, sd: Floats) -> Iterator[tuple[Ints, Floats, Floats]]:
    """A mean that is linear in η needs no nodes, and one without a bound draws on the far tail."""
    if family.link != "identity":
        yield from _nodes(eta, sd, sd, _FINEST_FOR_MEANS, np.isinf(family.support.most))


def _nodes(
    eta: Floats, sd: Floats, steepness: Floats, finest: int, grows: bool = False
) -> Iterator[tuple[Ints, Floats, Floats]]:
    """Yield rows, weights (M,) and their η (M, rows), for a function of that `steepness` per SD."""
    levels = np.minimum(np.ceil(np.log2(np.fmax(steepness, 1.0))), finest)
    for level in np.unique(levels):
        step, rows = _STEP / 2**level, np.flatnonzero(levels == level)
        z = np.arange(-_REACH, _REACH + step + 2 * min(2**level, 16) * grows, step)
        weight = np.exp(-(z**2) / 2)
        for part in np.array_split(rows, len(rows) * len(z) // _NUMBERS_AT_ONCE + 1):
            yield part, weight / weight.sum(), eta[part] + z[:, None] * sd[part]


def quantiles(family: Family, eta: Floats, sd: Floats, extra: Floats, chance: float) -> Floats:
    """The least value (N,) that a measurement stays at or below with that `chance`."""
    sharp = eta + 2 * sd * family.support.is_discrete  # a count is most telling where it is high
    noise = family.weight(family.mean(sharp, extra), sharp, extra) ** -0.5 + 0 * eta
    found = np.empty(len(eta))
    for rows, weight, nodes in _nodes(eta, sd, np.fmax(sd / noise, sd), _FINEST_FOR_QUANTILES):
        own = of_rows(extra, rows)
        distribution = _mixed(family, weight, nodes, own)
        if family.support.is_discrete:
            found[rows] = _whole_quantile(family, distribution, len(rows), chance)
        else:
            around = eta[rows], np.hypot(sd, noise)[rows]
            found[rows] = _smooth_quantile(family, distribution, *around, own, chance)
    return np.where(np.isfinite(eta + sd), found, np.nan)


def _mixed(family: Family, weight: Floats, nodes: Floats, extra: Floats) -> Distribution:
    return lambda y, rows: 1 - weight @ family.tail(y, nodes[:, rows], of_rows(extra, rows), True)


def _whole_quantile(family: Family, distribution: Distribution, n: int, chance: float) -> Floats:
    """Bisect the ranks of its values. The midpoint is geometric, since counts have no bound."""
    grades = family.marker.scores if family.has_grades else None
    most = min(family.support.most, _LARGEST_COUNT) if grades is None else len(grades) - 1

    def value(rank: Floats) -> Floats:
        return rank if grades is None else grades[rank.astype(np.intp)]

    low, high = np.full(n, -1.0), np.full(n, float(most))
    while len(rows := np.flatnonzero(high - low > 1)):
        middle = np.floor(np.sqrt((low[rows] + 2) * (high[rows] + 2))) - 2
        middle = np.clip(middle, low[rows] + 1, high[rows] - 1)
        reached = distribution(value(middle), rows) >= chance
        high[rows[reached]], low[rows[~reached]] = middle[reached], middle[~reached]
    return value(high)


def _smooth_quantile(
    family: Family,
    distribution: Distribution,
    centre: Floats,
    width: Floats,
    extra: Floats,
    chance: float,
) -> Floats:
    """Bisect t, where the value is the mean at η = centre + width sinh(t), and end by secants."""
    ends = np.array([[-20.0], [20.0]]) + 0 * centre
    excess, columns = np.array([[-chance], [1 - chance]]) + 0 * centre, np.arange(len(centre))
    for step in range(_HALVINGS + _SECANTS):
        share = 0.5 if step < _HALVINGS else excess[0] / (excess[0] - excess[1])
        t = ends[0] + share * (ends[1] - ends[0])
        y = family.mean(centre + width * np.sinh(t), extra)
        there = distribution(y, slice(None)) - chance
        side = (there >= 0).astype(np.intp)
        ends[side, columns], excess[side, columns] = t, there
    return y
