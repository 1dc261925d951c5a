"""Check the arguments of `sample` before any work is done."""

from __future__ import annotations

from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np

from jmstats.common import limits
from jmstats.common.arguments import random_generator, whole_number
from jmstats.parallel.workers import count_workers
from jmstats.sampling.sampler import LEAST_DRAWS, Plan

_WORTH_PROCESSES = 2000  # draws in all, unless n_jobs asks for them; starting them takes seconds


class SampleRequest(NamedTuple):
    """The arguments of `JointModel.sample`, unchecked."""

    draws: Any
    tune: Any
    chains: Any
    priors: Any
    seed: Any
    n_jobs: int | None
    progress: bool | str


def read_plan(request: SampleRequest, n_parameters: int, n_blocks: int) -> tuple[Plan, int]:
    """With the threads for a pass. A cohort of few blocks has processes in their place."""
    draws, tune = (
        whole_number("draws", request.draws, LEAST_DRAWS),
        whole_number("tune", request.tune, 0),
    )
    chains, workers = whole_number("chains", request.chains, 1), count_workers(request.n_jobs)
    limits.CHAINS.check(chains, "chains asks for", "Four are usual.")
    total = chains * (draws + tune)
    limits.DRAWS.check(total, "draws, tune and chains ask for", "A few thousand are usual.")
    limits.check_memory(4 * total * (n_parameters + 30), "Keeping the draws", "Ask for fewer.")
    seeds = np.random.SeedSequence(random_generator(request.seed).integers(2**63, size=2).tolist())
    rngs = list(map(np.random.default_rng, seeds.spawn(chains)))
    is_long = request.n_jobs is not None or total >= _WORTH_PROCESSES
    if n_blocks < 2 * workers and min(workers, chains) > 1 and is_long and find_spec("joblib"):
        return Plan(draws, tune, rngs, min(workers, chains)), 1
    return Plan(draws, tune, rngs, 1), min(workers, n_blocks)
