"""How the cost of jmstats changes with the data, the model and the machine."""

from __future__ import annotations

import math
import statistics
import subprocess
import sys
from argparse import Namespace
from dataclasses import replace
from itertools import product

from benchmarks.cases import DESIGNS, FASTJM_DESIGNS, ROOT, simulated
from benchmarks.measure import ENGINES, Measurement, distance, measure
from benchmarks.tables import Row, cells, number, print_table, ratio

MEAN_FOLLOW_UP = 2.4  # in the paper's design


def growth(args: Namespace) -> None:
    """Measure time and memory against the number of subjects."""
    for model in args.models:
        cov_type = "opg" if model in FASTJM_DESIGNS else "observed"
        runs = {
            n: measure(replace(simulated(n, **DESIGNS[model]), cov_type=cov_type), args.repeats)
            for n in sorted(args.sizes)
        }
        print_growth(f"Growth of the {model} model", runs)


def print_growth(title: str, runs: dict[int, Measurement]) -> None:
    """Tabulate each size against the one before, as the factor for ten times the subjects."""
    rows: list[Row] = []
    smaller = None
    for n, run in runs.items():
        rows.append({"Subjects": f"{n:,}", **cells(run)})
        if smaller is not None:
            before, power = runs[smaller], 1 / math.log10(n / smaller)
            rows[-1]["Time, tenfold"] = number((run.seconds / before.seconds) ** power)
            # Under a megabyte, the allocator's spare pages hide what the fit needs.
            if min(before.memory, run.memory) > 1e6:
                rows[-1]["Memory, tenfold"] = number((run.memory / before.memory) ** power)
        smaller = n
    print_table(title, rows)


def markers(args: Namespace) -> None:
    """Fit many markers, each with a random intercept and slope."""
    rows = [
        {
            "Subjects": f"{n:,}",
            "Markers": str(count),
            "Random effects": str(2 * count),
            **cells(measure(simulated(n, markers=count), args.repeats)),
        }
        for n in args.sizes
        for count in args.markers
    ]
    print_table("Many markers", rows)


def threads(args: Namespace) -> None:
    """Compare numbers of threads, in speed and in their estimates."""
    rows = []
    for n, engine in product(args.sizes, ENGINES):
        case = simulated(n)
        runs = {
            count: measure(case, args.repeats, engine=engine, cores=count, n_jobs=count)
            for count in sorted({1, *args.jobs})
        }
        rows += [
            {
                "Subjects": f"{n:,}",
                "Engine": engine,
                "Threads": str(count),
                **cells(run),
                "Speed-up": ratio(runs[1], run),
                "From one thread's estimates (SE)": f"{distance(run, runs[1]):.2g}",
            }
            for count, run in runs.items()
        ]
    print_table("Threads", rows)


def visits(args: Namespace) -> None:
    """Vary the visits of a subject, with the subjects and their events unchanged."""
    rows = []
    for n in args.sizes:
        for count in args.visits:
            case = simulated(n, visit_spacing=MEAN_FOLLOW_UP / (count - 0.5))
            run = measure(case, args.repeats)
            fitting = run.seconds - run.build_seconds
            rows.append(
                {
                    "Subjects": f"{n:,}",
                    "Visits a subject": number(len(case.long) / n),
                    **cells(run),
                    "Building (ns a row)": number(1e9 * run.build_seconds / len(case.long)),
                    "Fitting (ms a pass)": number(1e3 * fitting / run.passes),
                }
            )
    print_table("Many visits", rows)


def imports(args: Namespace) -> None:
    """Time the import, and a first fit with the libraries that it loads."""
    fit = "jm.JointModel.from_formula(**sim.formulas, data=sim[0], surv_data=sim[1])"
    fit += ".fit(cov_type='opg')"
    prepare = "import jmstats as jm; sim = jm.simulate(1000, seed=1)"
    programs = {
        "`import pandas, formulaic`": ("pass", "import pandas, formulaic"),
        "`import jmstats`": ("pass", "import jmstats"),
        "The first fit after that, 1,000 subjects": (prepare, fit),
    }
    # In turns, so that a drift in the machine's speed affects all alike.
    rounds = [[_time_fresh(*program) for program in programs.values()] for _ in range(args.repeats)]
    medians = [statistics.median(times) for times in zip(*rounds, strict=True)]
    rows = [
        {"Step": name, "Time": f"{number(time)} s", "Times the first": number(time / medians[0])}
        for name, time in zip(programs, medians, strict=True)
    ]
    print_table("Starting up", rows)


def _time_fresh(setup: str, statement: str) -> float:
    clock = "time.perf_counter()"
    program = f"import time; {setup}; start = {clock}; {statement}; print({clock} - start)"
    return float(subprocess.check_output([sys.executable, "-c", program], cwd=ROOT))
