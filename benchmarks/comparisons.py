"""jmstats against other packages, on the same data in the same run."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from importlib.util import find_spec

from benchmarks import cases
from benchmarks.cases import Case
from benchmarks.figure import Series, draw
from benchmarks.measure import Measurement, find_maximum, measure_engines
from benchmarks.peers import label, measure_jmstate, measure_r
from benchmarks.scaling import print_growth
from benchmarks.tables import Row, cells, print_table, ratio

CAVEATS = {
    "joineR": "joineR's time is without standard errors, for which it needs a bootstrap.",
    "JM": "JM's baseline hazard is a spline, so its maximum is not quite that of our model.",
}


def speed(args: Namespace) -> None:
    """Time the paper's design against FastJM, measure the growth, and draw the paper's figure 1."""
    ours, peer = _against_fastjm("The paper's design", cases.simulated, args)
    print_growth("Growth on the paper's design", ours)
    if find_spec("matplotlib") is None:
        print("\nNo figure: matplotlib is not installed.")
    else:
        draw(ours, peer, label("jmcs"), args.figure)
        print(f"\nThe figure is in {args.figure}.")


def biobank(args: Namespace) -> None:
    """Time a simulated cohort with the model and sizes of the paper's table 2 against FastJM."""
    _against_fastjm("A cohort shaped like the paper's table 2", cases.biobank, args)


def peers(args: Namespace) -> None:
    """Time the other models against mvjmcs, JMMLSM, JSM, joineR and JM."""
    rows: list[Row] = []
    for peer in args.only:
        for name, case in _cases_for(peer, args).items():
            ours, maximum = measure_engines(case, args.repeats), find_maximum(case)
            theirs = measure_r(peer, case, args.time_limit)
            rows += pair({"Data": name}, ours, label(peer), theirs, maximum)
    if rows:
        print_table("Other models", rows)
    for peer in args.only:
        if peer in CAVEATS:
            print(f"\n{CAVEATS[peer]}")


def baselines(args: Namespace) -> None:
    """Time Weibull and spline baselines against JM, and proportional odds against JSM, on PBC."""
    models = {
        "weibull": ("JM", {"baseline": "weibull"}),
        "spline": ("JM", {"baseline": "spline", "knots": [3, 6, 9]}),
        "odds": ("JSM", {"transformation": 1}),
    }
    rows: list[Row] = []
    for name in args.models:
        peer, options = models[name]
        # Both peers differentiate their scores for the observed information.
        case = cases.pbc("value", long_formula="logbili ~ year", **options)
        case = replace(case, cov_type="observed")
        ours, maximum = measure_engines(case, args.repeats), find_maximum(case)
        theirs = measure_r(peer, case, args.time_limit)
        rows += pair({"Model": name}, ours, label(peer), theirs, maximum)
    print_table("Baselines and transformations, on the PBC data", rows)
    print(
        "\nEach time runs from data frames to observed-information standard errors; a peer's "
        "includes its lme and coxph fits. The distance leaves out the baseline's own parameters."
    )


def jmstate(args: Namespace) -> None:
    """Time the paper's design against the Python package jmstate."""
    rows: list[Row] = []
    for n in args.sizes:
        case = cases.simulated(n)
        ours, maximum = measure_engines(case, args.repeats), find_maximum(case)
        name, theirs = measure_jmstate(args.python, case, args.time_limit)
        rows += pair({"Subjects": f"{n:,}"}, ours, name, theirs, maximum)
    print_table("jmstate", rows)
    print(
        "\njmstate's baseline hazards are constant, so its maximum is not quite that of our model."
    )


def pair(
    key: Row,
    ours: dict[str, Measurement],
    name: str,
    theirs: Measurement,
    maximum: Measurement | None,
) -> list[Row]:
    """Give our rows and a peer's."""
    rows = [
        {"Package": f"jmstats, {how}", **cells(run, maximum), "Times as fast": ratio(theirs, run)}
        for how, run in ours.items()
    ]
    return [key | row for row in (*rows, {"Package": name, **cells(theirs, maximum)})]


def _against_fastjm(
    title: str, make: Callable[[int], Case], args: Namespace
) -> tuple[Series, Series]:
    ours: Series = {}
    peer: Series = {}
    rows: list[Row] = []
    for n in sorted(args.sizes):
        case = make(n)
        runs = measure_engines(case, args.repeats)
        ours[n] = next(iter(runs.values()))
        by_default = measure_engines(replace(case, cov_type="observed"), args.repeats)
        runs |= {f"{engine}, default errors": run for engine, run in by_default.items()}
        if n > args.peer_max:
            peer[n] = Measurement(problem="not run: above --peer-max")
        elif any(run.stopped for run in peer.values()):
            peer[n] = Measurement(problem="not run: a smaller size met the time limit")
        else:
            peer[n] = measure_r("jmcs", case, args.time_limit)
        rows += pair({"Subjects": f"{n:,}"}, runs, label("jmcs"), peer[n], find_maximum(case))
    print_table(title, rows)
    return ours, peer


def _cases_for(peer: str, args: Namespace) -> dict[str, Case]:
    examples = {"mvjmcs": cases.fastjm_markers, "JMMLSM": cases.fastjm_variance}
    if peer in examples:
        try:
            return {f"FastJM's example for {peer}": examples[peer](args.data)}
        except FileNotFoundError as error:
            print(f"\n{peer} is not run: {error.filename} is missing. Name its folder with --data.")
            return {}
    association = "deviation" if peer == "joineR" else "value"
    found = {f"PBC, {association}": cases.pbc(association)}
    for n in args.sizes:
        # Follow-up ends between visits, since JSM makes an interval from each visit to the next.
        case = cases.simulated(n, causes=1, association=association, follow_up=5.5)
        found[f"{n:,} simulated, {association}"] = case
    return found
