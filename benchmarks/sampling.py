"""The sampler's speed: against JMbayes2, and against other samplers of the same density."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from importlib.util import find_spec
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks import cases
from benchmarks.cases import Case
from benchmarks.comparisons import pair
from benchmarks.measure import measure, measure_engines
from benchmarks.peers import label, measure_r
from benchmarks.tables import Row, number, print_table, seconds
from benchmarks.worker import build
from jmstats.inference.mixing import measure_mixing
from jmstats.sampling.chains import Runner
from jmstats.sampling.hamiltonian import Hamiltonian


def _pbc_value(**options: Any) -> Case:
    case = cases.pbc("value", long_formula="logbili ~ year", family="gaussian", **options)
    return replace(case, cov_type="observed")


MODELS: dict[str, Callable[[], Case]] = {
    "value": _pbc_value,
    "weibull": lambda: _pbc_value(baseline="weibull"),
    "binary": cases.pbc_binary,
    "five": cases.pbc_five,
}
_DF = 10  # of the independent proposals


def jmbayes2(args: Namespace) -> None:
    """Time a fit and the sampler against JMbayes2 on the PBC data, on one core each."""
    fits: list[Row] = []
    samples: list[Row] = []
    for name in args.models:
        case, key = MODELS[name](), {"Model": name}
        ours = measure_engines(case, args.repeats, cores=1)
        theirs = measure_r("JMbayes2", case, args.time_limit)
        fits += pair(key, ours, label("JMbayes2"), theirs, None)
        drawn = measure(case, task="sample", cores=1, seed=1, draws=args.draws, tune=args.tune)
        samples += [
            {
                **key,
                "Package": package,
                "Time": seconds(run),
                "Passes or iterations": number(run.passes),
                "Largest R-hat": number(run.r_hat, 4),
                "Least ESS": number(run.ess),
                "A second": number(run.ess / run.seconds),
                "Times JMbayes2's": number(run.ess / run.seconds * theirs.seconds / theirs.ess),
            }
            for package, run in (("jmstats", drawn), (label("JMbayes2"), theirs))
        ]
    print_table("Our fit", fits)
    print_table("Our sampler", samples)
    print(
        "\nEach time runs from the data frames; JMbayes2's includes its separate fits. It has a "
        "spline baseline, whose own coefficients do not count for its ESS, and it counts as "
        "converged if no R-hat exceeds 1.1."
    )


def samplers(args: Namespace) -> None:
    """Count the effective draws that a pass gives: ours, independent proposals, and NUTS."""
    rows = []
    for name in args.models:
        with patch.object(Runner, "run", autospec=True, side_effect=Runner.run) as run:
            posterior = build(MODELS[name]()).sample(args.draws, seed=1, n_jobs=1)
        tuned, passes = run.call_args.args[0].sampler, posterior.to_arviz().sample_stats["n_steps"]
        found = {"ours": (posterior.draws.to_numpy().reshape(4, args.draws, -1), int(passes.sum()))}
        found["independent t"] = _independent(tuned, args.draws)
        if find_spec("nutpie"):
            found["NUTS, by nutpie"] = _nuts(tuned, args.draws)
        for sampler, (draws, count) in found.items():
            mixing = measure_mixing(draws)
            assert mixing is not None
            least = min(mixing.ess_bulk.min(), mixing.ess_tail.min())
            rows.append(
                {
                    "Model": name,
                    "Sampler": sampler,
                    "Passes a draw": number(count / (4 * args.draws)),
                    "Largest R-hat": number(mixing.r_hat.max(), 4),
                    "Least ESS a pass": number(least / count, 2),
                }
            )
    print_table("Samplers, all in the coordinates that our tuning found", rows)


def _to_user(tuned: Hamiltonian, standard: Any) -> Any:
    target, layout = tuned.target, tuned.target.likelihood.layout
    free = np.apply_along_axis(tuned.approximation.position, 2, standard)[..., : layout.size]
    return layout.to_user(np.apply_along_axis(lambda x: target.free.to_working(x)[0], 2, free))


def _independent(tuned: Hamiltonian, length: int) -> tuple[Any, int]:
    """A t for the parameters, and normal scores for any jumps."""
    rng, size = np.random.default_rng(1), len(tuned.target.response)
    standard = rng.standard_normal((4 * length, len(tuned.target.reference.point)))
    standard[:, :size] /= np.sqrt(rng.chisquare(_DF, (len(standard), 1)) / _DF)
    weights = np.array(
        [tuned.target.at(tuned.approximation.position(x)).log_density for x in standard]
    )
    weights += (_DF + size) / 2 * np.log1p((standard[:, :size] ** 2).sum(axis=1) / _DF)
    weights += (standard[:, size:] ** 2).sum(axis=1) / 2
    for j, threshold in enumerate(np.log(rng.random(len(standard) - 1)), 1):
        if not weights[j] - weights[j - 1] > threshold:
            standard[j], weights[j] = standard[j - 1], weights[j - 1]
    return _to_user(tuned, standard.reshape(4, length, -1)), len(standard)


def _nuts(tuned: Hamiltonian, length: int) -> tuple[Any, int]:
    """Its own tuning, of the step and a diagonal metric, is not counted."""
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    size, normal = len(tuned.target.reference.point), tuned.approximation

    def density(standard: Any) -> tuple[float, Any]:
        site = tuned.target.at(normal.position(standard))
        return site.log_density, normal.slopes(site.gradient)

    model = from_pyfunc(
        size,
        lambda: density,
        lambda *_: lambda x: {"x": x.copy()},
        [np.dtype(float)],
        [(size,)],
        ["x"],
    )
    trace = nutpie.sample(
        model, draws=length, tune=150, chains=4, cores=1, seed=1, progress_bar=False
    )
    return _to_user(tuned, trace.posterior["x"].values), int(trace.sample_stats["n_steps"].sum())
