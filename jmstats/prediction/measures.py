"""How well a predicted cumulative incidence agrees with censored, competing outcomes.

Every measure takes `risk` (n,), the predicted incidence of `cause` at the horizon, for subjects
in any order, and costs O(n log n). A case has an event of `cause` at or before the horizon.
Censoring is taken to be independent of outcomes and predictions. Standard errors allow for the
estimated censoring weights, and treat the rule that made the predictions as fixed.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jmstats.common.arrays import Floats, Ints
from jmstats.errors import JointModelError
from jmstats.prediction.censoring import Outcomes, weigh_outcomes

_NO_CASES = "no subject has an event of this cause by the horizon"
_NO_PREDICTION = "some predictions are missing"


@dataclass(frozen=True)
class Measure:
    """One measure of accuracy."""

    value: float = np.nan
    se: float = np.nan  # NaN for a measure that has none
    undefined: str | None = None  # why `value` is NaN, as a clause for a warning


@dataclass(frozen=True)
class Calibration:
    """Predicted and observed incidence in g groups, from the lowest predictions to the highest."""

    size: Ints  # (g,)
    predicted: Floats  # (g,) the mean prediction
    observed: Floats  # (g,) Aalen–Johansen, within the group
    se: Floats  # (g,) of `observed`
    undefined: str | None = None  # why some of `observed` are NaN, or there are no groups


def auc(outcomes: Outcomes, cause: int, risk: Floats) -> Measure:
    """Estimate the chance that a case has a higher risk than a control; a tie counts as half.

    Controls are event-free at the horizon or have had a competing event (Blanche, Dartigues and
    Jacqmin-Gadda 2013).
    """
    if reason := _obstacle(outcomes, risk):
        return Measure(undefined=reason)
    case = outcomes.weight * (outcomes.status == cause)
    control = outcomes.weight - case
    if not case.any():
        return Measure(undefined=_NO_CASES)
    if not control.any():
        return Measure(undefined="every subject with a known outcome has an event of this cause")
    case, control = case / case.sum(), control / control.sum()
    rank = _ranks(risk)
    controls_below = _weight_below(rank, control)
    cases_above = 1 - _weight_below(rank, case)
    value = float(np.clip(np.sum(case * controls_below), 0, 1))
    # The spread within a class of one cannot be estimated, and would be taken for zero.
    if min(np.count_nonzero(case), np.count_nonzero(control)) == 1:
        return Measure(value)
    terms = case * (controls_below - value) + control * (cases_above - value)
    return Measure(value, _standard_error(terms + outcomes.influence(terms)))


def roc(outcomes: Outcomes, cause: int, risk: Floats) -> Floats:
    """Thresholds, sensitivities and specificities (3, U + 1), whose trapezoids sum to the `auc`.

    A risk at or above the threshold is positive. It falls from one that nobody reaches, through the
    U distinct risks.
    """
    case = outcomes.weight * (outcomes.status == cause)
    values, rank = np.unique(-risk, return_inverse=True)
    sums = [np.cumsum(np.bincount(rank, own)) for own in (case, outcomes.weight - case)]
    true, false = (np.append(0.0, own / own[-1]) for own in sums)
    return np.array([np.append(max(1.0, np.nextafter(-values[0], 2.0)), -values), true, 1 - false])


def brier(outcomes: Outcomes, cause: int, risk: Floats) -> Measure:
    """Estimate the mean squared difference between being a case (0 or 1) and the risk."""
    if reason := _obstacle(outcomes, risk):
        return Measure(undefined=reason)
    return _mean_loss(outcomes, ((outcomes.status == cause) - risk) ** 2)


def null_brier(outcomes: Outcomes, cause: int) -> Measure:
    """Estimate the Brier score of giving everyone the Aalen–Johansen incidence.

    That incidence is the weighted share of cases. It minimises the score, so estimating it adds
    nothing to the influence function.
    """
    if outcomes.undefined:
        return Measure(undefined=outcomes.undefined)
    case = outcomes.status == cause
    return _mean_loss(outcomes, (case - np.mean(outcomes.weight * case)) ** 2)


def absolute_error(outcomes: Outcomes, cause: int, risk: Floats) -> Measure:
    """Estimate the mean absolute difference between being a case (0 or 1) and the risk."""
    if reason := _obstacle(outcomes, risk):
        return Measure(undefined=reason)
    return _mean_loss(outcomes, np.abs((outcomes.status == cause) - risk))


def concordance(outcomes: Outcomes, cause: int, risk: Floats) -> Measure:
    """Estimate the concordance truncated at the horizon (Wolbers et al. 2014), with no `se`.

    A case at time T is compared with everyone known to be event-free through T, those censored
    at T included, with weight 1 / G(T−)²; and with everyone who had a competing event at T' ≤ T,
    with weight 1 / (G(T−) G(T'−)). Two cases at one time are not compared. With one cause this
    is Uno's concordance.
    """
    # G is read only before events, so it may reach 0 at the horizon itself.
    if reason := _obstacle(outcomes, risk, needs_survivors=False):
        return Measure(undefined=reason)
    key = 2 * outcomes.step + outcomes.censored  # by time, with events before censoring
    order = np.argsort(key)
    key, status, weight = key[order], outcomes.status[order], outcomes.weight[order]
    rank = _ranks(risk)[order]
    case = status == cause
    if not case.any():
        return Measure(undefined=_NO_CASES)
    stop = np.searchsorted(key, key[case], side="right")
    query, case_weight = rank[case], weight[case]

    # Read backwards, those who outlast a case are a prefix too.
    n_later = rank.size - stop
    pairs = case_weight * n_later
    agreeing = case_weight * _prefix_weight_below(rank[::-1], np.ones(rank.size), n_later, query)
    competing = (status > 0) & ~case
    if competing.any():
        n_earlier = np.cumsum(competing)[stop - 1]
        pairs += np.r_[0.0, np.cumsum(weight[competing])][n_earlier]
        agreeing += _prefix_weight_below(rank[competing], weight[competing], n_earlier, query)
    if not pairs.any():
        return Measure(undefined="no subject can be compared with one who has this cause")
    value = np.sum(case_weight * agreeing) / np.sum(case_weight * pairs)
    return Measure(float(np.clip(value, 0, 1)))


def calibration(
    exit: Floats, causes: Ints, horizon: float, cause: int, risk: Floats, n_groups: int = 10
) -> Calibration:
    """Compare predicted with observed incidence in at most `n_groups` groups of about one size.

    A run of tied predictions goes whole to the group in which its middle falls, so there may be
    fewer groups. Censoring is estimated within each group. The standard error is the
    infinitesimal jackknife's, which is Greenwood's for one cause.
    """
    if not isinstance(n_groups, int | np.integer) or n_groups < 1:
        raise JointModelError(f"Cannot form {n_groups!r} risk groups. Give a whole number from 1.")
    _check_shape(risk, np.shape(exit))
    if risk.size == 0 or not np.isfinite(risk).all():
        reason = weigh_outcomes(exit, causes, horizon).undefined or _NO_PREDICTION
        return Calibration(np.zeros(0, dtype=int), np.zeros(0), np.zeros(0), np.zeros(0), reason)
    order = np.argsort(risk)
    middle = _weight_below(_ranks(risk), np.ones(risk.size))[order]
    groups = np.split(order, np.flatnonzero(np.diff(middle * n_groups // risk.size)) + 1)

    observed, se = np.full((2, len(groups)), np.nan)
    for g, members in enumerate(groups):
        outcomes = weigh_outcomes(exit[members], causes[members], horizon)
        if outcomes.identified:
            observed[g], influence = _weighted_mean(outcomes, 1.0 * (outcomes.status == cause))
            se[g] = np.sqrt(np.sum(influence**2))
    unknown = np.count_nonzero(np.isnan(observed))
    short = f"follow-up ends before the horizon in {unknown} of {len(groups)} risk groups"
    return Calibration(
        size=np.array([members.size for members in groups]),
        predicted=np.array([risk[members].mean() for members in groups]),
        observed=np.minimum(observed, 1),
        se=se,
        undefined=short if unknown else None,
    )


def _obstacle(outcomes: Outcomes, risk: Floats, needs_survivors: bool = True) -> str | None:
    """Say why these predictions cannot be scored, if they cannot."""
    _check_shape(risk, outcomes.weight.shape)
    if outcomes.undefined and (needs_survivors or not outcomes.identified):
        return outcomes.undefined
    return None if np.isfinite(risk).all() else _NO_PREDICTION


def _check_shape(risk: Floats, shape: tuple[int, ...]) -> None:
    if np.shape(risk) != shape:
        raise JointModelError(
            f"The predictions have shape {np.shape(risk)}, not {shape}. Give one for each subject."
        )


def _ranks(risk: Floats) -> Ints:
    return np.unique(risk, return_inverse=True)[1]


def _weight_below(rank: Ints, weight: Floats) -> Floats:
    """For each of (n,) items, sum the weights of lower ranks and half those of its own rank."""
    by_rank = np.bincount(rank, weight)
    below: Floats = np.cumsum(by_rank) - by_rank / 2
    return below[rank]


def _prefix_weight_below(rank: Ints, weight: Floats, stop: Ints, query: Ints) -> Floats:
    """Do as `_weight_below` for each of (m,) ranks `query`, among the first `stop` (m,) items.

    This descends a wavelet matrix. From the highest bit down, the items are stably split by that
    bit of their rank, so those that agree with a query so far stay in one slice [start, stop).
    """
    below = np.zeros(query.size)
    start = np.zeros_like(stop)
    for bit in reversed(range(int(max(rank.max(initial=0), query.max(initial=0))).bit_length())):
        low = (rank >> bit) & 1 == 0
        high_query = (query >> bit) & 1 == 1
        low_weight = np.r_[0.0, np.cumsum(weight * low)]
        below += high_query * (low_weight[stop] - low_weight[start])
        lows = np.r_[0, np.cumsum(low)]
        low_start, low_stop = lows[start], lows[stop]
        start = np.where(high_query, lows[-1] + start - low_start, low_start)
        stop = np.where(high_query, lows[-1] + stop - low_stop, low_stop)
        order = np.r_[np.flatnonzero(low), np.flatnonzero(~low)]
        rank, weight = rank[order], weight[order]
    total = np.r_[0.0, np.cumsum(weight)]
    below += (total[stop] - total[start]) / 2
    return below


def _weighted_mean(outcomes: Outcomes, values: Floats) -> tuple[float, Floats]:
    """Return Σ w_i v_i / n, and its derivative (n,) in each subject's frequency."""
    terms = outcomes.weight * values / values.size
    mean = float(terms.sum())
    return mean, terms - mean / values.size + outcomes.influence(terms)


def _mean_loss(outcomes: Outcomes, loss: Floats) -> Measure:
    mean, influence = _weighted_mean(outcomes, loss)
    return Measure(mean, _standard_error(influence))


def _standard_error(influence: Floats) -> float:
    """Turn derivatives in the frequencies, which sum to 0, into a standard error on n − 1."""
    n = influence.size
    return float(np.sqrt(np.sum(influence**2) * n / (n - 1))) if n > 1 else np.nan
