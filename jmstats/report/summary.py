"""The printed summary of a fit."""

from __future__ import annotations

from collections.abc import Container, Sequence

import numpy as np

from jmstats.inference.likelihood import information_criteria
from jmstats.inference.record import Convergence, FitRecord, Understated
from jmstats.report import formats, latex
from jmstats.report.cells import Cell, Report, Table, count, fixed
from jmstats.report.coefficients import (
    coefficient_table,
    extreme_ratio_notes,
    log_ratio_frame,
    parameter_frame,
)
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
            facts=(*_model_facts(spec), *_data_facts(spec, record), *_fit_facts(record)),
            tables=_tables(spec, record, alpha),
            notes=_notes(record, alpha),
            alert="" if record.convergence.converged else alert,
        )
    )


def _model_facts(spec: Specification) -> list[tuple[str, Cell]]:
    formulas = [
        *_numbered("Marker", spec.long_formulas),
        *_numbered("Random effects", _once_if_equal(spec.random_formulas)),
        *([("Log variance", spec.variance_formula)] if spec.variance_formula else []),
        *_numbered("Survival", _once_if_equal(spec.surv_formulas)),
    ]
    facts: list[tuple[str, Cell]] = [(label, " ".join(text.split())) for label, text in formulas]
    facts.append(("Association", spec.submodels.association.describe(spec.structure)))
    facts.append(("Time column", "not set" if spec.time_name is None else str(spec.time_name)))
    return facts


def _once_if_equal(texts: Sequence[str]) -> Sequence[str]:
    return texts[:1] if len(set(texts)) == 1 else texts


def _numbered(label: str, texts: Sequence[str]) -> list[tuple[str, str]]:
    return [(f"{label} {i}" if len(texts) > 1 else label, text) for i, text in enumerate(texts, 1)]


def _data_facts(spec: Specification, record: FitRecord) -> list[tuple[str, Cell]]:
    sample = record.sample

    def share(n: int, unit: str, label: object) -> str:
        status = "" if label is None else f", status {label}"
        return f"{n} {unit}{'' if n == 1 else 's'} ({n / sample.n_subjects:.1%}){status}"

    measurements: Cell = count(sum(sample.n_measurements))
    if len(sample.n_measurements) > 1:
        by_marker = zip(spec.structure.markers, sample.n_measurements, strict=True)
        measurements = f"{measurements} ({', '.join(f'{m.response}: {n}' for m, n in by_marker)})"
    facts = [("No. subjects", count(sample.n_subjects)), ("No. measurements", measurements)]
    for k, n in enumerate(sample.n_events, 1):
        facts.append((f"Cause {k}", share(n, "event", spec.causes[k])))
    censored = sample.n_subjects - sum(sample.n_events)
    facts.append(("Censored", share(censored, "subject", spec.censor)))
    if any(spec.strata_labels):
        sizes = [str(len(labels)) if labels else "1" for labels in spec.strata_labels]
        facts += _numbered("No. strata", _once_if_equal(sizes))
    if spec.delayed_entry:
        facts.append(("At risk", "from each subject's entry time"))
    for sentence in sample.dropped:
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
        ("Method", _method(fit)),
        ("Converged", f"Yes, in {steps}" if fit.converged else stopped),
        ("Covariance type", record.covariance.description),
        ("Log-likelihood", fixed(record.llf, 3)),
        ("AIC", fixed(aic, 3)),
        ("BIC", fixed(bic, 3)),
    ]


def _method(fit: Convergence) -> str:
    fewest, most = fit.nodes
    if most == 0:
        return "maximum likelihood (no quadrature needed)"
    nodes = str(most) if fewest == most else f"{fewest} to {most}"
    return f"maximum likelihood, {fit.method} quadrature ({nodes} nodes a dimension)"


def _tables(spec: Specification, record: FitRecord, alpha: float) -> tuple[Table, ...]:
    frame, ratios = parameter_frame(record, alpha), log_ratio_frame(record, alpha)
    parts: dict[str, list[str]] = {}
    for p in record.parameters:
        response, status = spec.structure.markers[p.marker or 0].response, spec.causes[p.cause or 1]
        title = p.block.title.format(response=response, cause=p.cause, status=status)
        parts.setdefault(title, []).append(p.name)

    tables = []
    for title, names in parts.items():
        own = ratios.loc[names] if names[0] in ratios.index else None
        tables.append(coefficient_table(title, frame.loc[names], alpha, own))
    return tuple(tables)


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


def _notes(record: FitRecord, alpha: float) -> tuple[str, ...]:
    notes = [*record.convergence.notes, *record.covariance.notes]
    notes += understated_notes(record.covariance.understated, record.names)
    if record.convergence.boundary:
        notes.append(
            "At a limit of the parameter space, where z, p and the interval do not hold: "
            f"{', '.join(record.convergence.boundary)}."
        )
    notes += extreme_ratio_notes(record, log_ratio_frame(record, alpha), "written as exp(...)")
    notes.append(
        "Intervals for variances are formed on the log scale. Their z and p are only a rough "
        "guide, because 0 is the least that a variance can be."
    )
    return tuple(dict.fromkeys(notes))
