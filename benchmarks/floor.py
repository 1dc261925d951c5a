"""How far a fit is from the cost of its exponentials alone."""

from __future__ import annotations

from argparse import Namespace
from timeit import repeat
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks.cases import simulated
from benchmarks.measure import measure
from benchmarks.tables import number, print_table, seconds
from benchmarks.worker import build
from jmstats.integration import posterior


def floor(args: Namespace) -> None:
    """Compare a fit on one thread with passes × nodes × the cost of an exponential."""
    rows = []
    for n in args.sizes:
        case = simulated(n)
        nodes, exponentials, passes = count_nodes(build(case))
        each, run = exponential_seconds(), measure(case, args.repeats, n_jobs=1)
        rows.append(
            {
                "Subjects": f"{n:,}",
                "Passes, with the subsamples'": number(passes / n),
                "Nodes a subject and pass": number(nodes / passes),
                "An exponential (ns)": number(1e9 * each),
                "Floor": f"{number(exponentials * each)} s",
                "Time": seconds(run),
                "Times the floor": number(run.seconds / (exponentials * each)),
            }
        )
    print_table("The floor", rows)


def count_nodes(model: Any) -> tuple[int, int, int]:
    """Count the nodes of a fit, their exponentials, and the subjects of all its passes."""
    node_sums, counts = posterior._node_sums, np.zeros(3, np.int64)

    def counted(grid: Any, packed: Any, n_terms: int, centred: bool) -> Any:
        subjects = packed.shape[1]
        nodes = len(grid.nodes) * subjects
        counts[:] += nodes, nodes * (n_terms + 1), subjects  # each hazard's, and the density's
        return node_sums(grid, packed, n_terms, centred)

    with patch.object(posterior, "_node_sums", counted):
        model.fit(cov_type="opg", n_jobs=1, progress=False)
    return tuple(counts.tolist())


def exponential_seconds() -> float:
    """NumPy's time for one, in an array that stays in the cache."""
    values = np.linspace(-10, 2, 20_000)
    out = np.empty_like(values)
    return min(repeat(lambda: np.exp(values, out=out), number=100, repeat=20)) / (100 * len(values))
