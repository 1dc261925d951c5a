"""How far a fit is from the cost of its exponentials alone."""

from __future__ import annotations

import math
import os
from argparse import Namespace
from timeit import repeat
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks.cases import simulated
from benchmarks.measure import measure_engines
from benchmarks.tables import number, print_table, seconds
from benchmarks.worker import build
from jmstats import compiled
from jmstats.integration.posterior import Integrand


def floor(args: Namespace) -> None:
    """Compare a fit on one thread with passes × nodes × the cost of an exponential."""
    rows = []
    for n in args.sizes:
        case = simulated(n)
        nodes, passes = count_nodes(build(case))
        for engine, run in measure_engines(case, args.repeats, cores=1).items():
            each = exponential_seconds(engine)
            rows.append(
                {
                    "Subjects": f"{n:,}",
                    "Engine": engine,
                    "Passes, with the subsamples'": number(passes / n),
                    "Nodes a subject and pass": number(nodes / passes),
                    "An exponential (ns)": number(1e9 * each),
                    "Floor": f"{number(nodes * each)} s",
                    "Time": seconds(run),
                    "Of that, building": f"{number(run.build_seconds)} s",
                    "Times the floor": number(run.seconds / (nodes * each)),
                }
            )
    print_table("The floor", rows)


def count_nodes(model: Any) -> tuple[int, int]:
    """Count the nodes of a fit, and the subjects of all its passes."""
    integrate, counts = Integrand.integrate, np.zeros(2, np.int64)

    def counted(integrand: Integrand, *options: Any) -> Any:
        _, nodes = found = integrate(integrand, *options)
        subjects = np.arange(integrand.linear.shape[1])
        for group in nodes.groups:
            counts[:] += np.array([math.prod(group.orders), 1]) * len(subjects[group.members])
        return found

    with patch.object(Integrand, "integrate", counted):
        model.fit(cov_type="opg", n_jobs=1, progress=False)
    return tuple(counts.tolist())


def exponential_seconds(engine: str) -> float:
    """The time for one, in an array that stays in the cache."""
    values = np.linspace(-10, 2, 20_000)
    with patch.dict(os.environ, JMSTATS_ENGINE=engine.lower()):
        compiled.choose()
        least = min(repeat(lambda: compiled.exp(values), number=100, repeat=20))
    compiled.choose()
    return least / (100 * len(values))
