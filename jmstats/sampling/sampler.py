"""From the posterior's mode to its draws: start the chains, tune them together, and sample."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise

import numpy as np

from jmstats.common.arrays import Floats, consecutive
from jmstats.errors import JointModelError
from jmstats.fitting.curvature import observed_curvature
from jmstats.fitting.driver import Optimum
from jmstats.fitting.grids import Refiner
from jmstats.fitting.second_look import with_positive_diagonal
from jmstats.likelihood.profile import ProfileInformation, breslow_response
from jmstats.sampling.accuracy import N_CHECKED, accurate, allowed_error, errors
from jmstats.sampling.approximation import Approximation
from jmstats.sampling.chains import Chain, Runner, Stretch
from jmstats.sampling.hamiltonian import Hamiltonian
from jmstats.sampling.target import Target

_ROUNDS = (0.0, 0.1, 0.25, 0.45, 0.7, 0.85, 1.0)  # shares of the tuning
_LAST_FITTED = 4  # the round after which the approximation is settled
_CHECKED = 3, 6  # those after which the nodes are checked
_FIRST_STEPS = 3.0
_DISPERSION = 1.5  # of the starts, in the approximation's SDs
_KEPT_NUMBERS = 20_000_000  # in the jumps or the subjects' log-likelihoods of all draws
LEAST_DRAWS = 4  # in a chain, for any diagnostic


@dataclass(frozen=True)
class Plan:
    draws: int
    tune: int
    rngs: list[np.random.Generator]  # one for each chain
    processes: int


@dataclass(frozen=True)
class Run:
    """What the chains found."""

    target: Target
    chains: list[Stretch]  # of equal lengths
    stride: int
    error: float  # of the log-likelihood, as its SD over the posterior
    is_accurate: bool


def at_mode(optimum: Optimum) -> Hamiltonian:
    """From the maximum of a likelihood that has a prior."""
    layout, size, prior = optimum.layout, optimum.layout.size, optimum.likelihood.prior
    assert prior is not None
    plain = replace(optimum.likelihood, prior=None)
    # The prior's own curvature may be that of a corner, so a broader one takes its place.
    curvature = _curvature(replace(optimum, likelihood=plain))
    information = curvature.information + prior.information(optimum.point, broad=True)
    point = with_positive_diagonal(layout, optimum.point)
    signs = np.where(point[:size] == optimum.point[:size], 1.0, -1.0)
    plain = plain.with_rule(plain.rule.unrefined())
    target = Target(plain, prior, plain.evaluate(point), signs[:, None] * curvature.response)

    free = target.free.from_working(point[:size])
    by_free = target.free.slopes(free, np.diag(signs))
    precision, own = optimum.metric.information.copy(), optimum.metric.shapes
    precision[:size], precision[:, :size] = 0.0, 0.0
    precision[:size, :size] = by_free.T @ information @ by_free
    shapes = np.zeros((len(precision) - size, len(point) - size))
    rows, columns = (consecutive(each.values.shape[axis] for each in own) for axis in (0, 1))
    for each, *place in zip(own, rows, columns, strict=True):
        shapes[tuple(place)] = each.values * np.sqrt(each.events)
    normal = Approximation.of(np.r_[free, np.zeros(len(shapes))], precision, shapes)
    return Hamiltonian(target, normal, _FIRST_STEPS)


def _curvature(optimum: Optimum) -> ProfileInformation:
    """The observed one, or else the search's own guess."""
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        found = observed_curvature(optimum)
        if np.isfinite(found.information.sum() + found.response.sum()):
            return found
    size = optimum.layout.size
    guess = np.linalg.inv(optimum.metric.inverse[:size, :size])
    return ProfileInformation(guess, breslow_response(optimum.likelihood, optimum.state))


def _start(sampler: Hamiltonian, rng: np.random.Generator) -> Chain:
    """Further apart than the posterior's draws, unless that leads far down one of its tails."""
    target, normal = sampler.target, sampler.approximation
    size, standard = len(target.response), rng.standard_normal(len(target.reference.point))
    standard[:size] *= _DISPERSION
    highest = target.at(normal.position(0 * standard)).log_density
    for share in 0.7 ** np.arange(40):
        site = target.at(normal.position(share * standard))
        if site.log_density > highest - standard @ standard:
            return Chain(site, rng)
    raise JointModelError(
        "The posterior cannot be computed near its mode. Look at the warnings of "
        'fit(priors="default"), and simplify the model or narrow the priors.'
    )


def _some_points(chains: list[Stretch]) -> list[Floats]:
    points = [point for chain in chains for point in chain.points]
    return [points[j] for j in np.unique(np.linspace(0, len(points) - 1, N_CHECKED).astype(int))]


def _tuned(
    sampler: Hamiltonian,
    chains: list[Chain],
    plan: Plan,
    refine: Refiner | None,
    report: Callable[[int], None],
) -> Hamiltonian:
    heads: list[list[Floats]] = []  # by round
    first = sampler.approximation
    for number, (start, stop) in enumerate(
        pairwise(int(plan.tune * share) for share in _ROUNDS), 1
    ):
        if start == stop:
            continue
        runner = Runner(sampler, max((stop - start) * len(chains) // N_CHECKED, 1), is_tuning=True)
        by_chain = zip(*runner.run(chains, stop - start, plan.processes, report), strict=True)
        found = [reduce(Stretch.followed_by, own) for own in by_chain]
        sampler = sampler.tuned_to(np.mean([own.statistics for own in found], axis=(0, 1))[1])
        heads.append([head for own in found for head in own.heads])
        if 1 < number <= _LAST_FITTED and len(heads) > 1:  # the first round only finds the bulk
            positions, gradients = np.concatenate(heads[1:]).swapaxes(0, 1)
            sampler = replace(sampler, approximation=first.fitted_to(positions, gradients))
        if number in _CHECKED:
            sampler = replace(sampler, target=accurate(sampler.target, refine, _some_points(found)))
    return sampler


def sample(
    sampler: Hamiltonian, plan: Plan, refine: Refiner | None, report: Callable[[str, int], None]
) -> Run:
    """An interruption ends the sampling, if that has begun, with the draws that all chains have."""
    chains = [_start(sampler, rng) for rng in plan.rngs]
    sampler = _tuned(sampler, chains, plan, refine, lambda count: report("tuning", count))
    target, whole = sampler.target, [Stretch() for _ in chains]
    numbers = plan.draws * len(chains) * max(target.likelihood.n_subjects, len(target.events))
    runner = Runner(sampler, -(-numbers // _KEPT_NUMBERS), is_tuning=False)
    try:
        for found in runner.run(
            chains, plan.draws, plan.processes, lambda count: report("", count)
        ):
            whole = [own.followed_by(later) for own, later in zip(whole, found, strict=True)]
    except KeyboardInterrupt:
        if len(whole[0].parameters) < LEAST_DRAWS:
            raise
    error = float(np.linalg.norm([own for own, _ in errors(target, refine, _some_points(whole))]))
    return Run(target, whole, runner.stride, error, error <= 4 * allowed_error(target))
