"""Measure jmstats in fresh processes, and compare estimates with the maximum."""

from __future__ import annotations

import json
import math
import os
import pickle
import subprocess
import sys
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from benchmarks.cases import ROOT, Case

TIGHT = {"tol": 1e-5, "quadpoint": 21}
ENGINES = ("numba", "NumPy") if find_spec("numba") else ("NumPy",)


@dataclass(frozen=True)
class Measurement:
    """One run of one package. NaN stands for what was not measured."""

    seconds: float = math.nan
    build_seconds: float = math.nan
    memory: float = math.nan  # peak bytes beyond the input tables
    passes: float = math.nan
    converged: bool = True
    estimates: list[float] = field(default_factory=list)  # as our `params`, but for baselines
    errors: list[float] = field(default_factory=list)
    ess: float = math.nan  # the least of any parameter's draws, for the bulk
    r_hat: float = math.nan  # and the largest
    stopped: bool = False  # at the time limit, so that `seconds` is a lower bound
    problem: str = ""  # why there is no time


def measure(
    case: Case,
    repeats: int = 1,
    task: str = "fit",
    *,
    engine: str | None = None,
    cores: int | None = None,
    checkout: Path = ROOT,
    **options: Any,
) -> Measurement:
    """Give the run of median time, held to so many `cores`. `options` go to `fit` or `sample`."""
    engine = engine or os.environ.get("JMSTATS_ENGINE") or ENGINES[0]
    environment = os.environ | {"JMSTATS_ENGINE": engine.lower()}
    job = {"task": task, "cores": cores, "options": options}
    with TemporaryDirectory() as name:
        folder = Path(name)
        # The tables go by file, so that the memory spent on making them is not counted.
        with (folder / "case.pickle").open("wb") as file:
            pickle.dump(case, file, protocol=5)
        (folder / "job.json").write_text(json.dumps(job))
        runs = []
        for _ in range(repeats):
            command = [sys.executable, "-m", "benchmarks.worker", name]
            ended = subprocess.run(command, cwd=checkout, env=environment, check=False)
            if code := ended.returncode:
                return Measurement(problem=f"failed with exit code {code}")
            runs.append(Measurement(**json.loads((folder / "result.json").read_text())))
    return sorted(runs, key=lambda run: run.seconds)[repeats // 2]


def measure_engines(case: Case, repeats: int, **options: Any) -> dict[str, Measurement]:
    """Measure on each engine that is installed, by its name."""
    return {engine: measure(case, repeats, engine=engine, **options) for engine in ENGINES}


def find_maximum(case: Case) -> Measurement:
    """Fit with many nodes and a tight tolerance, as the yardstick for `distance`."""
    return measure(case, **TIGHT)


def distance(run: Measurement, maximum: Measurement | None) -> float:
    """Give the largest error of any estimate, in standard errors."""
    if maximum is None or not (run.estimates and maximum.estimates and maximum.converged):
        return math.nan
    gaps = [a - b for a, b in zip(run.estimates, maximum.estimates, strict=True)]
    return float(np.max(np.abs(gaps) / maximum.errors))
