"""Check that the parts of a saved fit belong together, so that what loads also works."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np

from jmstats.cohort.structure import TimeAxis
from jmstats.common.limits import EFFECTS, GRADES
from jmstats.errors import JointModelError
from jmstats.formula import Design, Expression, Scope, SurvivalFormula
from jmstats.formula.scope import ABSENT
from jmstats.inference.record import BaselineJumps, FitRecord, Posterior
from jmstats.submodels.features import has_fixed_part
from jmstats.tables.event_options import WITH_KNOTS, EventOptions, Knots
from jmstats.tables.request import Request, names_in
from jmstats.tables.specification import HazardDesigns, MarkerDesigns, Specification

_MOST_SHAPES = 100  # of one baseline hazard
_AXES = "baselines' spans of time"
_LABEL = str | int | float


def check_fit(spec: Specification, record: FitRecord) -> None:
    """Raise a ValueError that names the part at fault."""
    _check_specification(spec)
    _check_events(spec)
    size, causes = len(record.parameters), len(spec.structure.hazards)
    # Listing the parameters of an absurd model would itself take long.
    q = sum(len(marker.random.labels) for marker in spec.structure.markers)
    _require(q <= EFFECTS.most, "parameters")
    least = q + sum(
        len(h.labels) + bool(spec.structure.associations) for h in spec.structure.hazards
    )
    least += 0 if spec.structure.recurrent is None else causes  # its variance and coefficients
    least += sum(1 + len(axis.knots) for own in spec.structure.baselines for axis in own.axes)
    _require(size >= least and record.parameters == spec.submodels.parameters, "parameters")
    _require(record.estimates.shape == (size,) and _finite(record.estimates), "estimates")
    kinds = np.array([parameter.kind for parameter in record.parameters])
    _require((record.estimates[kinds == "variance"] >= 0).all(), "variances")
    _require((record.estimates[kinds == "sigma2"] > 0).all(), "variances")
    _require((record.estimates[[p.above_zero for p in record.parameters]] > 0).all(), "shapes")
    _require((record.estimates[kinds == "shape"] > 0).all(), "shapes")
    for family, place in zip(spec.submodels.families, spec.submodels.places.family, strict=True):
        own = record.estimates[place]
        _require(np.array_equal(family.admissible(own), own), "cut points")
    _require(record.covariance.matrix.shape == (size, size), "covariances")
    sample = record.sample
    _require(len(sample.n_measurements) == len(spec.structure.markers), "counts")
    _require(len(sample.n_events) == causes, "counts")
    counts = (sample.n_subjects, *sample.n_events, *sample.n_measurements)
    _require(min(counts) > 0 and max(counts) < 2**53, "counts")
    ending = [n for k, n in enumerate(sample.n_events, 1) if k != spec.structure.recurrent]
    _require(sample.n_subjects >= sum(ending), "counts")
    _require(
        all(0 < sd < np.inf for sd in (sample.covariate_sds or {}).values()), "covariates' SDs"
    )
    _require(len({len(column) for column in record.convergence.history.values()}) < 2, "iterations")

    law, part = record.baseline_law, "baseline hazards"
    _require(len(record.baselines) == len(law.sizes) == causes, part)
    shapes = sum(law.sizes)
    _require(all(0 <= count <= _MOST_SHAPES for count in law.sizes), part)
    _require(law.response.shape == (shapes, size) and _finite(law.response, law.root), part)
    _require(law.root.ndim == 2 and len(law.root) == shapes >= law.root.shape[1], part)
    for k, (baseline, hazard) in enumerate(zip(record.baselines, spec.hazards, strict=True)):
        _check_baseline(baseline, hazard, size)
        if axes := spec.structure.baseline_of(k).axes:
            _require(not (law.sizes[k] or len(baseline.trend)), part)
            _require(baseline.first_time.tolist() == [axis.first for axis in axes], _AXES)
            _require(baseline.last_time.tolist() == [axis.last for axis in axes], _AXES)
    _require(len(record.priors) in (0, size), "priors")
    if record.posterior is not None:
        _check_posterior(spec, record, record.posterior)
    if spec.late_entries is not None:
        is_late = any(baseline.first_time.all() for baseline in record.baselines)
        _require(is_late <= spec.late_entries <= sample.n_subjects, "late entries")


def _check_posterior(spec: Specification, record: FitRecord, posterior: Posterior) -> None:
    draws, chosen, size = posterior.draws, posterior.chosen, len(record.parameters)
    _require(record.priors and draws.ndim == 3 and draws.size and draws.shape[2] == size, "draws")
    _require(_finite(draws) and posterior.statistics.shape == (*draws.shape[:2], 3), "draws")
    _require((draws[..., [p.block.is_positive for p in record.parameters]] > 0).all(), "draws")
    _require(chosen.ndim == 1 and len(chosen) and chosen.min() >= 0, "draws")
    _require(chosen.max() < len(posterior.pooled), "draws")
    pairs = zip(spec.submodels.baselines, record.baselines, strict=True)
    shapes = [(len(chosen), len(own.time) * baseline.is_free) for baseline, own in pairs]
    _require([own.shape for own in posterior.log_jumps] == shapes, "baseline hazards")
    _require(_finite(*posterior.log_jumps), "baseline hazards")
    diagnostics = vars(posterior.mixing).values() if posterior.mixing else ()
    _require(all(own.shape == (size,) for own in diagnostics), "diagnostics")


def _require(condition: Any, part: str) -> None:
    if not condition:
        raise ValueError(f"its {part} do not match its model")


def _finite(*arrays: Any) -> bool:
    return all((np.abs(array) < 1e300).all() for array in arrays)


def _check_specification(spec: Specification) -> None:
    request = spec.request()
    labels = list(spec.causes.values())
    _require(labels and all(isinstance(x, _LABEL) for x in (*labels, spec.censor)), "causes")
    _require(len({*labels, spec.censor}) == len(labels) + 1, "causes")
    _require(len(request.survivals) in (1, len(labels)), "causes")
    _require(spec.missing in ("drop", "raise"), "options")
    _require(all(isinstance(name, str) for name in spec.durations), "durations")
    _require(spec.structure.marker_list or len(spec.markers) == 1, "markers")
    needs_time = request.follows_trajectory and (
        any(map(has_fixed_part, request.association.features))
        or any(marker.random.variables for marker in spec.markers)
    )
    _require(isinstance(spec.time_name, str if needs_time else str | None), "visit times")
    for m, marker in enumerate(spec.markers):
        _check_marker(marker, request, m)
    first = request.survivals[0]
    texts_of_outcome = first.entry, first.time, first.status, first.upper
    _require(all(map(_reads, vars(spec.outcome).values(), texts_of_outcome)), "outcomes")
    for hazard, survival in zip(spec.hazards, request.survivals, strict=False):
        _check_hazard(hazard, survival)
    parts = [*vars(spec.outcome).values(), *(part for own in spec.markers for part in own.parts)]
    parts += [part for h in spec.hazards for part in (h.covariates, *h.offsets, *h.strata)]
    parts += spec.modifiers
    for design in spec.modifiers_of(timed=True):
        _require(design.variables and {*design.variables} <= {*request.association.clocks}, "times")
    _require(all(_has_sources(part, spec.scope) for part in parts if part), "variables")


def _check_marker(marker: MarkerDesigns, request: Request, m: int) -> None:
    formula, unit, part = request.markers[m], request.families[m].unit, "markers' designs"
    texts = (
        *formula.left_texts,
        formula.rhs,
        request.randoms[m].rhs,
        *filter(None, [request.variances[m]]),
        *formula.offsets,
    )
    _require(len(texts) == len(marker.parts) and all(map(_reads, marker.parts, texts)), part)
    _require(list(marker.beside) == [role for role, _ in formula.beside], part)
    _require(marker.random.labels and (marker.fixed.labels or unit.has_grades), part)
    _require(marker.fixed.intercept != unit.has_grades, part)
    counts = range(2, GRADES.most + 1) if unit.has_grades else (0, 2 * unit.has_trials)
    _require(len(marker.levels) == len(set(marker.levels)) in counts, "levels")
    _require(all(isinstance(x, str) or np.isfinite(x) for x in marker.levels), "levels")


def _check_events(spec: Specification) -> None:
    """What format 2 added. The options themselves were checked when they were read."""
    structure, late = spec.structure, spec.late_entries
    if late is None:  # a fit of format 1, even if it was saved again
        _require(spec.events == EventOptions(), "late entries")
    else:
        _require(type(late) is int and (spec.delayed_entry or not late), "late entries")
    if structure.transformation:
        _require(len(spec.causes) == 1, "causes")
        _require(structure.truncation == "population" or not late, "late entries")
    _require(len(structure.baselines) in (0, len(spec.causes)), "kinds of baseline")
    for k, (kind, wanted) in enumerate(spec.events.by_cause(spec.causes)):
        own, strata = structure.baseline_of(k), spec.strata_labels[k] or (None,)
        _require(own.kind == kind, "kinds of baseline")
        labels = tuple(axis.stratum for axis in own.axes)
        _require(labels == (() if kind == "unspecified" else strata), "baselines' strata")
        for axis in own.axes:
            _check_axis(axis, wanted if kind in WITH_KNOTS else 0)


def _check_axis(axis: TimeAxis, wanted: Knots) -> None:
    """The fit may have left out knots that were `wanted`, or moved them by a rounding error."""
    times = np.array([axis.first, *axis.knots, axis.last])
    _require(_finite(times) and 0 <= axis.first < axis.last, _AXES)
    _require(axis.first <= axis.typical <= axis.last < axis.typical * 1e200, _AXES)
    _require((np.diff(times) > 0).all(), "knots")
    if isinstance(wanted, tuple):
        _require(np.isclose(times[1:-1, None], wanted, rtol=1e-5, atol=1e-11).any(1).all(), "knots")
    elif wanted is not None:
        _require(len(axis.knots) <= wanted, "knots")


def _has_sources(part: Design | Expression, scope: Scope) -> bool:
    """Whether each name is a column, is in the scope, or went into a remembered summary."""
    memory = part.memory
    for name in names_in([part.rhs if isinstance(part, Design) else part.text]):
        if name not in (*memory.columns, *memory.vectors):
            with suppress(JointModelError):  # it is awaited from context=
                if scope.variable(name) is ABSENT and not any(name in s for s in memory.states):
                    return False
    return True


def _reads(part: Design | Expression | None, text: str | None) -> bool:
    """Whether a fitted part names the variables of the formula's text."""
    if part is None or text is None:
        return part is None and text is None
    own = part.rhs if isinstance(part, Design) else part.text
    return set(names_in([own])) == set(names_in([text]))


def _check_hazard(hazard: HazardDesigns, formula: SurvivalFormula) -> None:
    _require(_reads(hazard.covariates, formula.rhs), "hazards' designs")
    for parts, texts in ((hazard.offsets, formula.offsets), (hazard.strata, formula.strata)):
        _require(len(parts) == len(texts) and all(map(_reads, parts, texts)), "offsets or strata")
    labels, levels = hazard.strata_labels, hazard.stratum_levels
    _require((labels is None) == (not hazard.strata) == (not levels), "strata")
    _require(all(isinstance(label, str) for label in labels or ()), "strata")
    _require(all(len(level) == len(hazard.strata) for level in levels), "strata")
    _require(all(isinstance(value, _LABEL) for level in levels for value in level), "strata")
    _require(len(set(levels)) == len(levels) == len(labels or ()), "strata")


def _check_baseline(baseline: BaselineJumps, hazard: HazardDesigns, size: int) -> None:
    strata, events, part = len(hazard.stratum_levels) or 1, baseline.time.size, "baseline hazards"
    columns = (baseline.stratum, baseline.time, baseline.events, baseline.log_hazard)
    _require({column.shape for column in columns} == {(events,)}, part)
    _require(baseline.centre.shape == (len(hazard.covariates.labels), strata), part)
    _require(baseline.trend.shape in ((0, events), (size, events)), part)
    *arrays, errors = vars(baseline).values()
    _require(_finite(*arrays) and (baseline.events > 0).all(), part)
    _require(errors is None or (errors.shape == (events,) and not (errors < 0).any()), part)
    _require(baseline.first_time.shape == baseline.last_time.shape == (strata,), "strata")
    _require(((baseline.stratum >= 0) & (baseline.stratum < strata)).all(), "strata")
    step = np.diff(baseline.stratum.astype(np.int64))
    _require(((step > 0) | ((step == 0) & (np.diff(baseline.time) > 0))).all(), "event times")
    first, last = baseline.first_time[baseline.stratum], baseline.last_time[baseline.stratum]
    within = (first >= 0) & (first <= baseline.time) & (baseline.time <= last)
    _require(within.all(), "event times")
