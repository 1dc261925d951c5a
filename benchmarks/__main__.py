"""Measure jmstats. Each command prints Markdown tables."""

from __future__ import annotations

import os
import sys
from argparse import ArgumentDefaultsHelpFormatter, ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable
from pathlib import Path

from benchmarks import (
    calibration,
    checks,
    cluster,
    comparisons,
    costs,
    coverage,
    error_note,
    event_coverage,
    floor,
    kernels,
    many_effects,
    numpyro_check,
    prediction,
    sampling,
    scaling,
)
from benchmarks.cases import ASSOCIATION_DESIGNS, DESIGNS, EVENT_DESIGNS, FAMILY_DESIGNS, ROOT
from benchmarks.peers import R_PACKAGES
from benchmarks.tables import describe_machine

# The models whose growth and coverage are measured together, and the most subjects for the growth.
GROUPS = {
    "event": (list(EVENT_DESIGNS), "the baselines, transformations and event data", 300_000),
    "family": (list(FAMILY_DESIGNS), "the families of markers", 100_000),
    "association": (list(ASSOCIATION_DESIGNS), "the formulas of association", 100_000),
}


def count(text: str) -> int:
    """Read a positive whole number, which may be written as 1e6."""
    value = float(text)
    if value < 1 or not value.is_integer():
        raise ArgumentTypeError(f"{text} is not a positive whole number")
    return int(value)


def make_parser() -> ArgumentParser:
    parser = ArgumentParser(prog="python -m benchmarks", description=__doc__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def add(
        name: str,
        run: Callable[[Namespace], None],
        sizes: list[int] | None,
        repeats: int | None = 3,
        *,
        about: str | None = None,
        has_peer: bool = False,
    ) -> ArgumentParser:
        about = about or run.__doc__ or ""
        command = commands.add_parser(
            name,
            help=about.replace("%", "%%"),
            description=about,
            formatter_class=ArgumentDefaultsHelpFormatter,
        )
        command.set_defaults(run=run)
        if sizes != []:
            command.add_argument("--sizes", type=count, nargs="+", default=sizes, help="subjects")
        if repeats != 0:
            command.add_argument("--repeats", type=count, default=repeats, help="our runs of each")
        if has_peer:
            command.add_argument("--time-limit", type=count, default=1800, help="a peer's seconds")
        return command

    speed = add("speed", comparisons.speed, [10**3, 10**4, 10**5, 10**6], has_peer=True)
    speed.add_argument("--figure", type=Path, default=ROOT / "docs/figures/speed.png", help="file")
    biobank = add("biobank", comparisons.biobank, [5000, 20_000, 193_287], has_peer=True)
    for command, most in ((speed, 100_000), (biobank, 193_287)):
        command.add_argument("--peer-max", type=int, default=most, help="FastJM's most subjects")

    command = add("peers", comparisons.peers, [2000], has_peer=True)
    others = [peer for peer in R_PACKAGES if peer not in ("jmcs", "JMbayes2")]
    command.add_argument("--only", nargs="+", choices=others, default=others, help="peers")
    command.add_argument(
        "--data", type=Path, default=ROOT.parent / "shared/data", help="FastJM's examples as CSV"
    )

    command = add("baselines", comparisons.baselines, [], 5, has_peer=True)
    models = ["weibull", "spline", "odds"]
    command.add_argument("--models", nargs="+", choices=models, default=models, help="models")

    against = add("jmbayes2", sampling.jmbayes2, [], has_peer=True)
    against.add_argument("--tune", type=count, default=150, help="ours, for each chain")
    for command in (against, add("samplers", sampling.samplers, [], 0)):
        models = list(sampling.MODELS)
        command.add_argument(
            "--models", nargs="+", choices=models, default=models[:3], help="models"
        )
        command.add_argument("--draws", type=count, default=1000, help="ours, in each chain")
    command = add("calibration", calibration.calibration, [60], 200)
    models = list(calibration.MODELS)
    command.add_argument("--models", nargs="+", choices=models, default=models, help="models")
    command.add_argument("--first", type=int, default=0, help="the first data set's number")
    command.add_argument("--processes", type=count, default=os.cpu_count(), help="pool size")
    command = add("numpyro", numpyro_check.numpyro_check, [60], 0)
    command.add_argument("--draws", type=count, default=2500, help="in each of four chains")

    command = add("jmstate", comparisons.jmstate, [1000, 10_000], has_peer=True)
    command.add_argument("--python", default=sys.executable, help="has jmstate and pandas")

    command = add("growth", scaling.growth, [3000, 30_000, 300_000])
    command.add_argument(
        "--models", nargs="+", choices=list(DESIGNS), default=["variance", "value"], help="models"
    )
    for name, (models, words, most) in GROUPS.items():
        about = f"Measure the growth for {words}."
        command = add(
            f"{name}-growth", scaling.growth, [most // 100, most // 10, most], about=about
        )
        command.add_argument("--models", nargs="+", choices=models, default=models, help="models")
    about = "Fit the paper's design at one and at ten million subjects."
    add("ten-million", scaling.growth, [10**6, 10**7], 1, about=about).set_defaults(
        models=["paper"]
    )
    command = add("markers", scaling.markers, [20_000], 1)
    command.add_argument("--markers", type=count, nargs="+", default=[2, 10], help="markers")
    add("splines", many_effects.splines, [10_000], 0)
    command = add("effects", many_effects.effects, [1000], 1)
    command.add_argument("--markers", type=count, nargs="+", default=[4, 6, 8, 12], help="markers")
    command = add("threads", scaling.threads, [300_000])
    command.add_argument("--jobs", type=count, nargs="+", default=[2], help="threads, besides 1")
    command = add("visits", scaling.visits, [10_000])
    command.add_argument("--visits", type=count, nargs="+", default=[5, 100, 1000], help="the mean")
    command = add("cost", costs.cost, [100_000])
    command.add_argument(
        "--models", nargs="+", choices=list(DESIGNS), default=["paper"], help="models"
    )
    command = add("models", costs.models, [])
    command.add_argument("--value", type=count, default=100_000, help="its subjects")
    command.add_argument("--variance", type=count, default=300_000, help="its subjects")
    command.add_argument("--release", default="a8d4ad8", help="the commit whose fit is the unit")
    add("kernels", kernels.kernels, [], 5)
    add("floor", floor.floor, [100_000, 10**6])
    add("import", scaling.imports, [], 9)

    command = add("dask", cluster.dask, [102_500, 1_025_000], 0)
    command.add_argument("--visits", type=count, default=100, help="the mean for a subject")
    command.add_argument("--workers", type=count, nargs="+", default=[1, 2], help="processes")
    command.add_argument(
        "--memory", type=count, nargs="+", default=[1700], help="MB for all the workers"
    )
    command = add("dask-reading", cluster.dask_reading, [])
    command.add_argument("--rows", type=count, default=3_000_000, help="about so many visits")
    command.add_argument("--visits", type=count, nargs="+", default=[4, 100], help="the mean")
    command.add_argument("--untrimmed", action="store_true", help="unset MALLOC_TRIM_THRESHOLD_")

    command = add("coverage", coverage.coverage, None, None)
    studies = list(coverage.STUDIES)
    command.add_argument("--studies", nargs="+", choices=studies, default=studies, help="studies")
    command.add_argument("--cov", nargs="+", choices=coverage.COVARIANCES, help="covariances")
    command.add_argument("--processes", type=count, default=os.cpu_count(), help="pool size")
    command.epilog = "Each study has its own default sizes, repeats and covariances."

    for name, (models, words, _) in GROUPS.items():
        about = f"Measure bias and coverage for {words}."
        command = add(f"{name}-coverage", event_coverage.event_coverage, [500], 300, about=about)
        command.add_argument("--models", nargs="+", choices=models, default=models, help="models")
        command.add_argument("--first", type=int, default=0, help="the first data set's number")
        command.add_argument("--processes", type=count, default=os.cpu_count(), help="pool size")

    command = add("error-note", error_note.error_note, [300], 200)
    models = list(error_note.DESIGNS)
    command.add_argument("--models", nargs="+", choices=models, default=models, help="designs")
    command.add_argument("--processes", type=count, default=os.cpu_count(), help="pool size")

    for command, models in (
        (add("ph-size", checks.ph_size, [500], 1000), list(checks.PH_DESIGNS)),
        (add("recovery", checks.recovery, [2000], 100), checks.RECOVERED),
    ):
        command.add_argument("--models", nargs="+", choices=models, default=models, help="models")
        command.add_argument("--processes", type=count, default=os.cpu_count(), help="pool size")

    command = add("prediction-coverage", prediction.prediction_coverage, [500], 500)
    models = list(prediction.DESIGNS)
    command.add_argument("--models", nargs="+", choices=models, default=models, help="models")
    command.add_argument(
        "--cov", choices=coverage.COVARIANCES, default="observed", help="of the fit"
    )
    command.add_argument("--processes", type=count, default=os.cpu_count(), help="pool size")
    return parser


def main(arguments: list[str] | None = None) -> None:
    args = make_parser().parse_args(arguments)
    print(describe_machine(), flush=True)
    args.run(args)


if __name__ == "__main__":
    main()
