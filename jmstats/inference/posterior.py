"""Turn the sampler's run into a record in the user's units."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jmstats.cohort.cohort import added
from jmstats.common.algebra import congruence
from jmstats.common.arrays import Floats, Ints
from jmstats.common.wording import listed
from jmstats.fitting.driver import Optimum
from jmstats.fitting.em import breslow
from jmstats.inference.baselines import user_baselines
from jmstats.inference.diagnosis import RIVALS, node_range
from jmstats.inference.mixing import measure_mixing, poor_mixing
from jmstats.inference.record import BaselineLaw, Covariance, FitRecord, Posterior
from jmstats.priors.density import Prior
from jmstats.sampling.sampler import Plan, Run

_CHOSEN, _FEWEST_CHOSEN, _CHOSEN_NUMBERS = 400, 100, 10_000_000
_BRESLOW_STEPS = 3  # from a start that is right to first order
_RESTING = 0.33  # of a default prior's SD; a posterior this wide owes it a tenth of its precision


def at_posterior_means(mode: Optimum, run: Run, means: Floats) -> Optimum:
    """A pass at the `means` (P,), whose subjects have their moments over the whole posterior."""
    likelihood, layout = run.target.likelihood, mode.layout
    parameters, reference = layout.from_user(means), run.target.reference
    shifts = (parameters - reference.point[: layout.size]) @ run.target.response
    point = np.r_[parameters, reference.point[layout.size :] + shifts]
    for _ in range(_BRESLOW_STEPS * bool(len(shifts))):
        point = breslow(likelihood, likelihood.evaluate(point, reference))
    state = likelihood.evaluate(point, reference, posteriors=True)
    count = sum(len(own.parameters) for own in run.chains)
    mean = added([own.mean for own in run.chains]) / count
    second = added([own.second for own in run.chains]) / count
    inverse = np.linalg.inv(layout.user_values(point).factor)
    covariance = congruence(inverse, second - mean[:, None] * mean)
    assert state.posteriors is not None
    state.posteriors = replace(state.posteriors, mean=inverse @ mean, covariance=covariance)
    return replace(
        mode, likelihood=replace(likelihood, mapper=map), state=state, curvature=None, rival=None
    )


def posterior_record(
    at_mode: FitRecord, mode: Optimum, run: Run, plan: Plan
) -> tuple[FitRecord, Optimum]:
    layout = mode.layout
    draws = layout.to_user(np.array([own.parameters for own in run.chains]))
    pooled = draws.reshape(-1, layout.size)
    optimum = at_posterior_means(mode, run, pooled.mean(axis=0))
    statistics, mixing = np.array([own.statistics for own in run.chains]), measure_mixing(draws)
    posterior = Posterior(draws, statistics, *_chosen(optimum, run), plan.tune, run.error, mixing)

    notes = [poor_mixing(mixing, layout.names)]
    if not run.is_accurate:
        notes.append(
            f"The integration could not be made exact: a posterior mean may be off by up to "
            f"{run.error:.2g} of its SD. Use fewer random effects, or narrow the priors."
        )
    is_sound = not any(notes)
    if draws.shape[1] < plan.draws:
        notes.insert(
            0,
            f"Sampling was interrupted after {draws.shape[1]} of the {plan.draws} draws.",
        )
    if any(note.startswith(RIVALS) for note in at_mode.convergence.notes):
        notes.append(
            "The posterior has more than one mode, and the chains started from the highest that "
            "was found. fit() with these priors describes another. Look for outliers, or simplify "
            "the model."
        )
    convergence = replace(
        at_mode.convergence,
        nodes=node_range(run.target.reference),
        converged=is_sound,
        notes=tuple(filter(None, notes)),
        point_error=None,
    )
    matrix = np.cov(pooled, rowvar=False)
    remarks = resting_on_priors(run.target.prior, matrix)
    record = replace(
        at_mode,
        estimates=pooled.mean(axis=0),
        covariance=Covariance("posterior", matrix, "posterior", remarks),
        llf=optimum.state.llf,
        baselines=user_baselines(optimum),
        baseline_law=BaselineLaw(
            (0,) * layout.n_causes, np.zeros((0, layout.size)), np.zeros((0, 0))
        ),
        convergence=convergence,
        posterior=posterior,
    )
    return record, optimum


def resting_on_priors(prior: Prior, covariance: Floats) -> tuple[str, ...]:
    """Name the coefficients that a default prior, which nobody chose, has a real part in."""
    resting = np.flatnonzero(np.diag(covariance) > (_RESTING * prior.default_sds()) ** 2)
    if not len(resting):
        return ()
    return (
        f"The data say little about {listed((prior.layout.names[j] for j in resting), 8)}, so the "
        "default prior matters there. State your own with priors=, or see how another changes it.",
    )


def _chosen(optimum: Optimum, run: Run) -> tuple[Ints, tuple[Floats, ...]]:
    """Evenly spaced draws for predictions, and their free baselines at covariates 0."""
    points = [point for own in run.chains for point in own.points]
    length = len(run.chains[0].parameters)
    numbers = np.add.outer(length * np.arange(len(run.chains)), np.arange(0, length, run.stride))
    count = np.clip(_CHOSEN_NUMBERS // len(points[0]), _FEWEST_CHOSEN, _CHOSEN)
    own = np.unique(np.linspace(0, len(points) - 1, count).astype(np.intp))
    are_free = [baseline.is_free for baseline in optimum.layout.baselines]
    moved = (replace(optimum, state=replace(optimum.state, point=points[j])) for j in own)
    found = list(map(user_baselines, moved)) if any(are_free) else []
    log_jumps = (
        np.array([each[k].log_hazard for each in found]) if is_free else np.zeros((len(own), 0))
        for k, is_free in enumerate(are_free)
    )
    return numbers.ravel()[own], tuple(log_jumps)
