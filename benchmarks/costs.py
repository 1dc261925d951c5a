"""What covariances, predictions and richer models cost, counted in fits."""

from __future__ import annotations

import shutil
import subprocess
from argparse import Namespace
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.cases import DESIGNS, ROOT, Case, simulated
from benchmarks.measure import ENGINES, Measurement, measure, measure_engines
from benchmarks.tables import print_table, ratio, seconds

TASKS = {
    "observed": '`with_cov("observed")`',
    "robust": '`with_cov("robust")`',
    "predict": "`predict_risk` for every subject at 5 times",
}


def cost(args: Namespace) -> None:
    """Price the covariances and prediction, in fits of the same model."""
    rows = []
    for model in args.models:
        for n in args.sizes:
            case = simulated(n, **DESIGNS[model])
            for engine in ENGINES:
                runs = {
                    name: measure(case, args.repeats, task, engine=engine)
                    for task, name in {"fit": "The fit", **TASKS}.items()
                }
                key = {"Model": model, "Subjects": f"{n:,}", "Engine": engine}
                rows += [
                    key | {"Task": name, "Time": seconds(run), "Fits": ratio(run, runs["The fit"])}
                    for name, run in runs.items()
                ]
    print_table("Costs", rows)


def models(args: Namespace) -> None:
    """Price the value association and the variance model, in an earlier release's shared fits."""
    rows = []
    for model, n in (("value", args.value), ("variance", args.variance)):
        unit = _measure_release(args.release, simulated(n), args.repeats)
        runs = measure_engines(simulated(n, **DESIGNS[model]), args.repeats)
        runs = {f"The paper's design, release {args.release}": unit} | {
            f"{model}, {engine}": run for engine, run in runs.items()
        }
        rows += [
            {"Subjects": f"{n:,}", "Model": name, "Time": seconds(run), "Fits": ratio(run, unit)}
            for name, run in runs.items()
        ]
    print_table("Richer models", rows)


def _measure_release(commit: str, case: Case, repeats: int) -> Measurement:
    with TemporaryDirectory() as name:
        archive = Path(name, "release.tar")
        command = ["git", "archive", "--output", str(archive), commit, "jmstats"]
        if shutil.which("git") is None or subprocess.run(command, cwd=ROOT, check=False).returncode:
            return Measurement(problem=f"not run: git cannot read {commit}")
        shutil.unpack_archive(archive, name)
        shutil.copytree(ROOT / "benchmarks", Path(name, "benchmarks"))
        return measure(case, repeats, checkout=Path(name))
