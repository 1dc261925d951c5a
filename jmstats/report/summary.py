"""The printed summary of a fit."""

from __future__ import annotations

from collections.abc import Callable, Container, Sequence

import numpy as np

from jmstats.inference.likelihood import information_criteria
from jmstats.inference.record import FEW_COVARIANCES, Convergence, FitRecord, Understated
from jmstats.integration.rules import QuasiRandomRule
from jmstats.report import formats, latex
from jmstats.report.blocks import Choices, Part, parameter_tables, ratio_notes
from jmstats.report.cells import Cell, Column, Report, count, fixed
from jmstats.report.coefficients import coefficient_columns, parameter_frame
from jmstats.report.event_model import entry_facts, event_model_facts, event_model_notes
from jmstats.report.labels import Labels
from jmstats.report.ratios import abbreviated
from jmstats.report.text import as_text
from jmstats.tables.censoring import EVENT_TIMES
from jmstats.tables.specification import Specification

_TESTED = "fixed", "scale", "hazard", "association"  # for the rest, 0 is no hypothesis of interest


class Summary:
    """Tables that show themselves in a terminal or a notebook, and export in five formats."""

    def __init__(self, report: Report) -> None:
        self._report = report

    def as_text(self) -> str:
        """Plain text for a fixed-width font, within 80 columns.

        Returns
        -------
        str

        Examples
        --------
        >>> import jmstats as jm
        >>> long, surv = jm.datasets.load_pbc()
        >>> formulas = "log(bili) ~ year + sex", "Surv(years, status) ~ age", "~ year | id"
        >>> res = jm.JointModel.from_formula(*formulas, long, surv).fit()
        >>> max(map(len, res.summary().as_text().splitlines()))
        80
        """
        return as_text(self._report.shown())

    def as_html(self) -> str:
        """An HTML fragment, which takes the colours of its page.

        Returns
        -------
        str

        Examples
        --------
        >>> import jmstats as jm
        >>> long, surv = jm.datasets.load_pbc()
        >>> formulas = "log(bili) ~ year + sex", "Surv(years, status) ~ age", "~ year | id"
        >>> res = jm.JointModel.from_formula(*formulas, long, surv).fit()
        >>> res.summary().as_html().startswith("<div")
        True
        """
        return formats.as_html(self._report.shown())

    def as_latex(self) -> str:
        """One LaTeX table as wide as the text, which needs no package.

        Returns
        -------
        str

        Examples
        --------
        >>> import jmstats as jm
        >>> long, surv = jm.datasets.load_pbc()
        >>> formulas = "log(bili) ~ year + sex", "Surv(years, status) ~ age", "~ year | id"
        >>> res = jm.JointModel.from_formula(*formulas, long, surv).fit()
        >>> res.summary(blocks="hazards").as_latex().count("begin{tabular")
        1
        """
        return latex.as_latex(self._report.shown())

    def as_markdown(self) -> str:
        """Markdown with pipe tables.

        Returns
        -------
        str

        Examples
        --------
        >>> import jmstats as jm
        >>> long, surv = jm.datasets.load_pbc()
        >>> formulas = "log(bili) ~ year + sex", "Surv(years, status) ~ age", "~ year | id"
        >>> res = jm.JointModel.from_formula(*formulas, long, surv).fit()
        >>> res.summary().as_markdown().splitlines()[0]
        '**Joint Model Results**'
        """
        return formats.as_markdown(self._report.shown())

    def as_csv(self) -> str:
        """Comma-separated values, unrounded, with the columns that a page has no room for.

        Returns
        -------
        str

        Examples
        --------
        >>> import jmstats as jm
        >>> long, surv = jm.datasets.load_pbc()
        >>> formulas = "log(bili) ~ year + sex", "Surv(years, status) ~ age", "~ year | id"
        >>> res = jm.JointModel.from_formula(*formulas, long, surv).fit()
        >>> res.summary().as_csv().startswith("Joint Model Results,")
        True
        """
        return formats.as_csv(self._report)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> str:
        return self.as_latex()


def summarize(spec: Specification, record: FitRecord, choices: Choices) -> Summary:
    """Describe the model, the data and the fit, then tabulate the estimates."""
    frame = parameter_frame(record, choices.alpha)

    def leading(part: Part) -> list[Column]:
        rows = frame.iloc[part.places]
        columns = coefficient_columns(rows, choices.alpha, part.precision, choices.digits)
        if part.parameters[0].kind not in _TESTED:
            columns[2:4] = [
                own.only([False] * len(rows))._replace(is_shown=False) for own in columns[2:4]
            ]
        return columns

    alert = "The fit did not converge. Do not rely on these estimates or their tests."
    remarks = [*family_notes(spec), *event_model_notes(spec, record)]
    remarks += [prior_note(record)] * bool(record.priors)
    remarks += ["Confidence intervals for variances are formed on the log scale."] * (
        "variances" in choices.blocks
    )
    own = Report("Joint Model Results", tuple(_fit_facts(record)), (), tuple(remarks), alert)
    return assembled(spec, record, choices, own, leading, _cautions(record, choices))


def assembled(
    spec: Specification,
    record: FitRecord,
    choices: Choices,
    own: Report,
    leading: Callable[[Part], list[Column]],
    cautions: Sequence[str] = (),
) -> Summary:
    """Complete what a fit or a posterior has of its `own`. No choice of blocks hides a warning."""
    facts = {
        "model": model_facts(spec),
        "data": data_facts(spec, record, choices.labels),
        "fit": own.facts,
    }
    notes = [*record.convergence.notes, *record.covariance.notes, *cautions]
    notes += [*ratio_notes(spec, record, choices), *own.notes * ("notes" in choices.blocks)]
    return Summary(
        Report(
            title=own.title if choices.title is None else choices.title,
            facts=tuple(fact for name in facts if name in choices.blocks for fact in facts[name]),
            tables=tuple(parameter_tables(spec, record, choices, leading)),
            notes=tuple(dict.fromkeys(notes)),
            alert="" if record.convergence.converged else own.alert,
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


def data_facts(spec: Specification, record: FitRecord, labels: Labels) -> list[tuple[str, Cell]]:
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
        named = "" if (label := labels.given_cause(k)) is None else f"{label}, "
        facts.append((f"Cause {k}", named + share(n, unit, spec.causes[k], k == recurrent)))
    censored = sample.n_subjects - sum(
        n for k, n in enumerate(sample.n_events, 1) if k != recurrent
    )
    facts.append(("Censored", share(censored, "subject", spec.censor)))
    kinds = [sentence for sentence in sample.dropped if sentence.startswith(EVENT_TIMES)]
    facts += [("Event times", sentence.removeprefix(EVENT_TIMES).rstrip(".")) for sentence in kinds]
    if any(spec.strata_labels):
        sizes = [str(len(own or "1")) for own in spec.strata_labels]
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
        ("Standard errors", record.covariance.description),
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
    aim = "posterior mode" if record.priors else "maximum likelihood"
    how = integration(record.convergence)
    return f"{aim}, {how}" if record.convergence.nodes[1] else f"{aim} ({how})"


def prior_note(record: FitRecord) -> str:
    centred = any(text.startswith("centred") for text in record.priors)
    meaning = " A centred parameter is its value at the mean covariates." * centred
    return f"Priors: {'; '.join(dict.fromkeys(record.priors))}.{meaning}"


def family_notes(spec: Specification) -> list[str]:
    notes = []
    for m, family in enumerate(spec.submodels.families):
        name = family.marker.response
        if family.ratio and family.marker.fixed.labels not in ((), ("Intercept",)):
            of_what = "of a higher grade of" if family.has_grades else "for"
            notes.append(
                f"{abbreviated(family.ratio)} is the {family.ratio} {of_what} {name}, for a "
                "difference of one unit and given the random effects."
            )
        scales = {term.on_response for term in spec.structure.terms if term.marker == m}
        if family.link != "identity" and (False in scales or spec.request().association.is_shared):
            unless = ", unless they say scale=response" * (True in scales)
            notes.append(f"The associations with {name} are on its {family.link} scale{unless}.")
        notes += [family.remark] * bool(family.remark)
    return notes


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


def _cautions(record: FitRecord, choices: Choices) -> list[str]:
    shown = [p.name for p in record.parameters if choices.has(p)]
    notes = list(understated_notes(record.covariance.understated, shown))
    if at_limit := list(record.convergence.boundary):
        tied = [p.name for p in record.parameters if p.kind == "covariance" and p.name in at_limit]
        if len(tied) > FEW_COVARIANCES:
            at_limit = [name for name in at_limit if name not in tied]
            at_limit.append(f"the {len(tied)} covariances of effects that determine each other")
        notes.append(
            "On the boundary of the parameter space, where z, p and the confidence interval do "
            f"not hold: {', '.join(at_limit)}."
        )
    return notes
