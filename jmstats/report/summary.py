"""The printed summary of a fit."""

from __future__ import annotations

from collections.abc import Container, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jmstats.inference.likelihood import information_criteria
from jmstats.inference.record import FEW_COVARIANCES, Convergence, FitRecord, Understated
from jmstats.integration.rules import QuasiRandomRule
from jmstats.report import formats, latex
from jmstats.report.cells import Cell, Report, Table, count, fixed
from jmstats.report.coefficients import (
    coefficient_table,
    extreme_ratio_notes,
    log_ratio_frame,
    parameter_frame,
)
from jmstats.report.event_model import entry_facts, event_model_facts, event_model_notes
from jmstats.report.ratios import ratio_words
from jmstats.submodels.parameters import Parameter
from jmstats.tables.censoring import EVENT_TIMES
from jmstats.tables.specification import Specification


class Summary:
    """Tables that show themselves in a terminal or a notebook, and export in five formats."""

    def __init__(self, report: Report) -> None:
        self._report = report

    def as_text(self) -> str:
        """Plain text for a fixed-width font."""
        return formats.as_text(self._report)

    def as_html(self) -> str:
        """An HTML fragment."""
        return formats.as_html(self._report)

    def as_latex(self) -> str:
        """A LaTeX fragment that needs no package."""
        return latex.as_latex(self._report)

    def as_markdown(self) -> str:
        """Markdown with pipe tables."""
        return formats.as_markdown(self._report)

    def as_csv(self) -> str:
        """Comma-separated values, with the numbers unrounded."""
        return formats.as_csv(self._report)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> str:
        return self.as_latex()


def summarize(spec: Specification, record: FitRecord, alpha: float, title: str | None) -> Summary:
    """Describe the model, the data and the fit, then tabulate the estimates."""
    alert = "The fit did not converge. Do not rely on these estimates or their tests."
    return Summary(
        Report(
            title="Joint Model Results" if title is None else title,
            facts=(*model_facts(spec), *data_facts(spec, record), *_fit_facts(record)),
            tables=tuple(_tables(spec, record, alpha)),
            notes=_notes(spec, record, alpha),
            alert="" if record.convergence.converged else alert,
        )
    )


def model_facts(spec: Specification) -> list[tuple[str, Cell]]:
    formulas = [
        *_numbered("Marker", spec.long_formulas),
        *_numbered("Family", _families(spec)),
        *_numbered("Random effects", _once_if_equal(spec.random_formulas)),
        *_numbered("Log variance", _variance_formulas(spec)),
        *_numbered("Survival", _once_if_equal(spec.surv_formulas)),
    ]
    facts: list[tuple[str, Cell]] = [(label, " ".join(text.split())) for label, text in formulas]
    facts.append(("Association", spec.submodels.association.describe(spec.structure)))
    if spec.structure.independent_markers and len(spec.markers) > 1:
        facts.append(("Between markers", "uncorrelated random effects"))
    facts += event_model_facts(spec)
    facts.append(("Time column", "not set" if spec.time_name is None else str(spec.time_name)))
    return facts


def _variance_formulas(spec: Specification) -> list[str]:
    given = spec.variance_formula
    texts = given if isinstance(given, list) else [given]
    return [text or "constant" for text in texts] if any(texts) else []


def _families(spec: Specification) -> list[str]:
    """A normal marker goes without saying."""
    model = spec.submodels
    return [family.description for family in model.families] if model.markers_with_nodes else []


def _once_if_equal(texts: Sequence[str]) -> Sequence[str]:
    return texts[:1] if len(set(texts)) == 1 else texts


def _numbered(label: str, texts: Sequence[str]) -> list[tuple[str, str]]:
    return [(f"{label} {i}" if len(texts) > 1 else label, text) for i, text in enumerate(texts, 1)]


def data_facts(spec: Specification, record: FitRecord) -> list[tuple[str, Cell]]:
    sample, recurrent = record.sample, spec.structure.recurrent

    def share(n: int, unit: str, label: object, recurs: bool = False) -> str:
        # The codes of an inexact time are not those by which its events are counted.
        status = "" if label is None or spec.structure.interval_censored else f", status {label}"
        each = n / sample.n_subjects
        size = f"{each:.3g} per subject" if recurs else f"{each:.1%}"
        return f"{n} {unit}{'' if n == 1 else 's'} ({size}){status}"

    measurements: Cell = count(sum(sample.n_measurements))
    if len(sample.n_measurements) > 1:
        by_marker = zip(spec.structure.markers, sample.n_measurements, strict=True)
        measurements = f"{measurements} ({', '.join(f'{m.response}: {n}' for m, n in by_marker)})"
    facts = [("No. subjects", count(sample.n_subjects)), ("No. measurements", measurements)]
    for k, n in enumerate(sample.n_events, 1):
        unit = "recurrent event" if k == recurrent else "event"
        facts.append((f"Cause {k}", share(n, unit, spec.causes[k], k == recurrent)))
    censored = sample.n_subjects - sum(
        n for k, n in enumerate(sample.n_events, 1) if k != recurrent
    )
    facts.append(("Censored", share(censored, "subject", spec.censor)))
    kinds = [sentence for sentence in sample.dropped if sentence.startswith(EVENT_TIMES)]
    facts += [("Event times", sentence.removeprefix(EVENT_TIMES).rstrip(".")) for sentence in kinds]
    if any(spec.strata_labels):
        sizes = [str(len(labels)) if labels else "1" for labels in spec.strata_labels]
        facts += _numbered("No. strata", _once_if_equal(sizes))
    facts += entry_facts(spec, record)
    for sentence in (sentence for sentence in sample.dropped if sentence not in kinds):
        what = sentence.removeprefix("Dropped ")
        facts.append(("Data" if what == sentence else "Dropped", what))
    return facts


def _fit_facts(record: FitRecord) -> list[tuple[str, Cell]]:
    fit = record.convergence
    steps = f"{fit.n_iter} iteration{'' if fit.n_iter == 1 else 's'}"
    stopped = f"No, stopped after {steps}"
    if np.isfinite(fit.distance):
        stopped += f", about {fit.distance:.2g} standard errors from the maximum"
    aic, bic = information_criteria(record)
    return [
        ("Method", _method(record)),
        *([("Engine", fit.engine)] if fit.engine else []),
        ("Converged", f"Yes, in {steps}" if fit.converged else stopped),
        ("Covariance type", record.covariance.description),
        ("Log-likelihood", fixed(record.llf, 3)),
        ("AIC", fixed(aic, 3)),
        ("BIC", fixed(bic, 3)),
    ]


def integration(fit: Convergence) -> str:
    fewest, most = fit.nodes
    if most == 0:
        return "no quadrature needed"
    if fit.method == QuasiRandomRule.name:
        error = "" if fit.point_error is None else f", error {fit.point_error:.2g} standard errors"
        return f"{fit.method} ({most:,} points a subject{error})"
    nodes = str(most) if fewest == most else f"{fewest} to {most}"
    return f"{fit.method} quadrature ({nodes} nodes a dimension)"


def _method(record: FitRecord) -> str:
    aim, how = (
        "posterior mode" if record.priors else "maximum likelihood",
        integration(record.convergence),
    )
    return f"{aim}, {how}" if record.convergence.nodes[1] else f"{aim} ({how})"


class Part(NamedTuple):
    """The parameters of one table."""

    title: str
    parameters: list[Parameter]
    ratio: str  # the heading of their exponentials, if those have a meaning
    with_ratio: list[str]

    @property
    def names(self) -> list[str]:
        return [parameter.name for parameter in self.parameters]


def parts(spec: Specification, record: FitRecord) -> Iterator[Part]:
    by_title: dict[str, list[Parameter]] = {}
    for parameter in record.parameters:
        by_title.setdefault(_title(spec, parameter), []).append(parameter)
    for title, own in by_title.items():
        first, ratio, names = own[0], "", [p.name for p in own]
        if first.block.is_log_hazard_ratio:
            ratio = ratio_words(spec.structure.transformation).heading
        elif first.kind == "fixed" and (called := spec.submodels.families[first.marker or 0].ratio):
            ratio, names = (
                _abbreviated(called),
                [p.name for p in own if not p.term.endswith(".Intercept")],
            )
        yield Part(title, own, ratio, names if ratio else [])


def _tables(spec: Specification, record: FitRecord, alpha: float) -> Iterator[Table]:
    frame = parameter_frame(record, alpha)
    for part in parts(spec, record):
        rows = frame.loc[part.names]
        logs = rows.loc[part.with_ratio].iloc[:, [0, -2, -1]] if part.ratio else None
        untested = [p.name for p in part.parameters if p.kind in ("baseline", "shape", "cut")]
        yield coefficient_table(part.title, rows, alpha, logs, ratio=part.ratio, untested=untested)


def prior_note(record: FitRecord) -> str:
    centred = any(text.startswith("centred") for text in record.priors)
    meaning = " A centred parameter is its value at the mean covariates." * centred
    return f"Priors: {'; '.join(dict.fromkeys(record.priors))}.{meaning}"


def _abbreviated(ratio: str) -> str:
    return "".join(word[0] for word in ratio.upper().split())


def family_notes(spec: Specification) -> list[str]:
    notes = []
    for m, family in enumerate(spec.submodels.families):
        name = family.marker.response
        if family.ratio and family.marker.fixed.labels not in ((), ("Intercept",)):
            of_what = "of a higher grade of" if family.has_grades else "for"
            notes.append(
                f"{_abbreviated(family.ratio)} is the {family.ratio} {of_what} {name}, for a "
                "difference of one unit and given the random effects."
            )
        scales = {term.on_response for term in spec.structure.terms if term.marker == m}
        if family.link != "identity" and (False in scales or spec.request().association.is_shared):
            unless = ", unless they say scale=response" * (True in scales)
            notes.append(f"The associations with {name} are on its {family.link} scale{unless}.")
        notes += [family.remark] * bool(family.remark)
    return notes


def _title(spec: Specification, parameter: Parameter) -> str:
    """That of a parameter's table."""
    structure, title = spec.structure, parameter.block.title
    words = ratio_words(structure.transformation)
    if parameter.kind == "baseline":
        return words.baselines
    if parameter.block.is_log_hazard_ratio:
        title = title.replace("Hazard", words.subject)
        title = title.partition(" (status")[0] if structure.interval_censored else title
    response = structure.markers[parameter.marker or 0].response
    status = spec.causes[parameter.cause or 1]
    of_marker = f": {response}" * (len(structure.markers) > 1)
    return title.format(
        response=response, of_marker=of_marker, cause=parameter.cause, status=status
    )


def understated_notes(found: Understated | None, among: Container[str]) -> tuple[str, ...]:
    """Name the standard errors `among` some parameters that are too small, and the remedy."""
    named = [(name, f) for name, f in found.factors.items() if name in among] if found else []
    if found is None or not named:
        return ()
    listed = ", ".join(f"{name} ({factor:.1f})" for name, factor in named)
    other = f'"{found.instead}"'
    return (
        f"Some standard errors are too small to trust. The {found.instead} ones are larger, by "
        f"about these factors, for {listed}. Use res.with_cov({other}), or refit with "
        f"cov_type={other}.",
    )


def _notes(spec: Specification, record: FitRecord, alpha: float) -> tuple[str, ...]:
    notes = [*record.convergence.notes, *record.covariance.notes]
    notes += understated_notes(record.covariance.understated, record.names)
    if at_limit := list(record.convergence.boundary):
        tied = [p.name for p in record.parameters if p.kind == "covariance" and p.name in at_limit]
        if len(tied) > FEW_COVARIANCES:
            at_limit = [name for name in at_limit if name not in tied]
            at_limit.append(f"the {len(tied)} covariances of effects that determine each other")
        notes.append(
            "At a limit of the parameter space, where z, p and the interval do not hold: "
            f"{', '.join(at_limit)}."
        )
    logs, words = log_ratio_frame(record, alpha), ratio_words(spec.structure.transformation)
    notes += extreme_ratio_notes(record, logs, words, "written as exp(...)")
    notes += family_notes(spec)
    notes += event_model_notes(spec, record)
    notes += [prior_note(record)] * bool(record.priors)
    notes.append(
        "Intervals for variances are formed on the log scale. Their z and p are only a rough "
        "guide, because 0 is the least that a variance can be."
    )
    return tuple(dict.fromkeys(notes))
