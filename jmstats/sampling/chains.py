"""Advance the chains side by side. Each has its own random numbers, so no draw depends on who
works it out, or on how many are made at a time.
"""

from __future__ import annotations

import operator
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from jmstats.common.arrays import Floats
from jmstats.parallel.workers import in_processes, serial_blas
from jmstats.sampling.hamiltonian import Hamiltonian
from jmstats.sampling.target import Site

_SECONDS_AT_ONCE = 0.2, 1.0  # between updates of the bar: in this process, and in others


class Chain(NamedTuple):
    site: Site
    rng: np.random.Generator


@dataclass
class Stretch:
    """Consecutive draws of one chain."""

    heads: list[Floats] = field(default_factory=list)  # of the position and the gradient, in tuning
    parameters: list[Floats] = field(default_factory=list)  # the working ones
    statistics: list[tuple[float, float, int]] = field(default_factory=list)  # as in a `Move`
    points: list[Floats] = field(default_factory=list)  # of every `stride`-th draw,
    llfs: list[Floats] = field(default_factory=list)  # and each subject's log-likelihood there
    mean: Floats | float = 0.0  # the sums of `Subjects`
    second: Floats | float = 0.0

    def followed_by(self, later: Stretch) -> Stretch:
        return Stretch(*map(operator.add, vars(self).values(), vars(later).values()))


@dataclass(frozen=True)
class Runner:
    sampler: Hamiltonian
    stride: int  # of the draws that are kept whole
    is_tuning: bool

    def _advance(self, numbers: range, chain: Chain) -> tuple[Chain, Stretch]:
        (site, rng), found, sampler = chain, Stretch(), self.sampler
        with serial_blas:
            for number in numbers:
                site, acceptance, n_steps = sampler.move(site, rng, not self.is_tuning)
                found.parameters.append(site.point[: sampler.target.likelihood.layout.size].copy())
                found.statistics.append((site.log_density, acceptance, n_steps))
                if number % self.stride == 0:
                    found.points.append(site.point)
                if site.subjects is None:
                    found.heads.append(
                        sampler.approximation.head(np.array([site.position, site.gradient]))
                    )
                    continue
                found.mean += site.subjects.mean
                found.second += site.subjects.second
                found.llfs += [site.subjects.llf] * (number % self.stride == 0)
        return Chain(site, rng), found

    def run(
        self, chains: list[Chain], length: int, processes: int, report: Callable[[int], None]
    ) -> Iterator[list[Stretch]]:
        """Yield the same number of further draws for each of the `chains`, which move in place."""
        target, done, at_once = self.sampler.target, 0, 1
        chains[:] = (
            Chain(target.at(site.position, not self.is_tuning), rng) for site, rng in chains
        )
        while done < length:
            numbers, start = range(done, min(done + at_once, length)), time.monotonic()
            advance = partial(self._advance, numbers)
            found = list(
                in_processes(advance, chains, processes) if processes > 1 else map(advance, chains)
            )
            chains[:] = (chain for chain, _ in found)
            yield [stretch for _, stretch in found]
            report(len(numbers) * len(chains))
            pace = len(numbers) / (time.monotonic() - start + 1e-9)
            at_once = max(int(pace * _SECONDS_AT_ONCE[processes > 1]), at_once)
            done = numbers.stop
