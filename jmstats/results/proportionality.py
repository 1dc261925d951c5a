"""Test a fit's hazards for proportionality, term by term."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from jmstats.common.arguments import one_of
from jmstats.errors import ConvergenceWarning, JointModelError, holding_warnings, warn
from jmstats.fitting.options import FitRequest
from jmstats.inference.proportionality import TRANSFORMS, trend_scores
from jmstats.parallel.workers import serial_blas
from jmstats.report.verdicts import TermTests
from jmstats.results.fits import DataInMemory, SavedFit
from jmstats.tables.specification import Specification
from jmstats.tables.study import Study

_SCALES = {
    "km": "the Kaplan–Meier transform of time",
    "rank": "the rank of time",
    "identity": "time",
    "log": "log time",
}


def obstacle(spec: Specification) -> str:
    """Why a model has no such test, if it has none."""
    if spec.structure.interval_censored:
        return (
            "ph_test compares the subjects at exact event times, which interval censoring hides. "
            "Add a term such as tt(sex:log(time)), and compare the fits by lr_test."
        )
    if spec.structure.transformation:
        return (
            "Under a transformation the hazards are not proportional, so ph_test has nothing to "
            "test. Fit with transformation=0, or add a term in tt() and use lr_test."
        )
    return ""


def ph_test(fit: SavedFit, transform: Any) -> TermTests:
    one_of("transform", transform, TRANSFORMS)
    if reason := obstacle(fit.spec):
        raise JointModelError(reason)
    study, optimum = fit.rows("ph_test")
    record = fit.record
    if not any(len(optimum.layout.places.of_cause(k)) for k in range(optimum.layout.n_causes)):
        raise JointModelError("This model has no survival covariate and no association to test.")
    if transform == "log" and min(baseline.time.min() for baseline in record.baselines) <= 0:
        raise JointModelError('An event is at time 0, which has no log. Use transform="km".')
    notes = [
        f"Each is a score test that a coefficient has no linear trend in {_SCALES[transform]}."
    ]
    if record.priors or not all(baseline.is_free for baseline in fit.spec.submodels.baselines):
        refitted = _as_cox_model(study, fit)
        record, optimum = refitted.record, refitted.rows("ph_test")[1]
        notes.append("The tests are at the maximum likelihood, with unspecified baseline hazards.")
    if not record.convergence.converged or record.convergence.boundary:
        problem = "ended on a boundary" if record.convergence.converged else "did not converge"
        notes.append(f"The fit {problem}, so the tests are only a rough guide.")
        warn(notes[-1], ConvergenceWarning)
    tests: dict[str, tuple[float, int]] = {}
    with serial_blas:
        for k, scores in enumerate(trend_scores(optimum, transform)):
            groups: dict[str, list[int]] = {}
            for j, place in enumerate(optimum.layout.places.of_cause(k)):
                own = record.parameters[place]
                groups.setdefault(own.term if own.kind == "hazard" else own.name, []).append(j)
            groups |= {f"cause{k + 1} (global)": list(range(len(scores.score)))} if groups else {}
            tests |= {term: scores.test(chosen) for term, chosen in groups.items()}
    if untested := [term for term, (_, df) in tests.items() if not df]:
        notes.append(
            f"There is no test for {', '.join(untested)}: the model has that trend already, or "
            "the events are too few to show one."
        )
        warn(notes[-1])
    return TermTests(tests, tuple(notes), "Tests of Proportional Hazards")


def _as_cox_model(study: Study, fit: SavedFit) -> SavedFit:
    """A baseline of the wrong form, or a prior, could otherwise pass for a trend."""
    spec = replace(study.spec, structure=replace(study.spec.structure, baselines=()))
    pairs = zip(fit.record.parameters, fit.record.estimates, strict=True)
    start = {parameter.name: value for parameter, value in pairs if parameter.kind != "baseline"}
    given = None if fit.record.convergence.boundary else start
    request = FitRequest("adaptive", None, 1e-3, 1000, given, "opg", None, None, "auto", None)
    with holding_warnings():  # the tests' own notes say what matters of them
        return DataInMemory(replace(study, spec=spec)).fit(request)
