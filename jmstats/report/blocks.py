"""The parameters' tables in a summary, as the user chose to have them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jmstats.common.arguments import one_of, one_or_several, whole_number
from jmstats.common.arrays import Floats
from jmstats.errors import JointModelError
from jmstats.inference.intervals import beyond_floats, parameter_intervals, standard_errors
from jmstats.inference.record import FitRecord
from jmstats.report.cells import Column, Precision, Table
from jmstats.report.coefficients import extreme_ratio_notes, limit_headings, log_ratio_frame
from jmstats.report.contrasts import effect_sds, read_contrasts
from jmstats.report.labels import Labels, own_part
from jmstats.report.ratios import abbreviated, ratio_words
from jmstats.submodels.parameters import Parameter
from jmstats.tables.specification import Specification

BLOCKS = "model", "data", "fit", "markers", "hazards", "variances", "baselines", "notes"
_OF_KIND = {
    **dict.fromkeys(("fixed", "scale", "cut"), "markers"),
    **dict.fromkeys(("hazard", "association"), "hazards"),
    **dict.fromkeys(("sigma2", "shape", "variance", "covariance"), "variances"),
    "baseline": "baselines",
}
_MOST_DIGITS = 15


class Choices(NamedTuple):
    """The arguments of `summary`."""

    alpha: float
    title: str | None
    digits: int | None
    blocks: frozenset[str]
    labels: Labels
    per: pd.Series  # what the hazards' coefficients are multiplied by, in their ratios

    @classmethod
    def read(
        cls,
        labels: Labels,
        record: FitRecord,
        alpha: float,
        title: Any,
        digits: Any,
        blocks: Any,
        per: Any,
    ) -> Choices:
        if digits is not None and (digits := whole_number("digits", digits, 0)) > _MOST_DIGITS:
            raise JointModelError(f"digits must be at most {_MOST_DIGITS}, not {digits}.")
        asked = one_or_several(BLOCKS if blocks is None else blocks)
        chosen = frozenset(one_of("Each of blocks", own, BLOCKS) for own in asked or [None])
        return cls(
            alpha,
            title,
            digits,
            chosen,
            labels,
            read_contrasts(labels.spec, record, per, effects_per_sd=True),
        )

    def has(self, parameter: Parameter) -> bool:
        return _OF_KIND[parameter.kind] in self.blocks


def per_words(spec: Specification, record: FitRecord, per: pd.Series) -> dict[str, str]:
    """What each ratio is for, where that is not one unit: "SD" of a random effect, or a number."""
    sds = effect_sds(spec, record)
    words = {
        str(name): "SD" if size == sds.get(name) else f"{size:.3g}" for name, size in per.items()
    }
    return {name: text for name, text in words.items() if text != "1"}


class Part(NamedTuple):
    """The parameters of one table."""

    parameters: list[Parameter]
    places: list[int]
    precision: Precision


def parameter_tables(
    spec: Specification,
    record: FitRecord,
    choices: Choices,
    leading: Callable[[Part], list[Column]],
) -> Iterator[Table]:
    """`leading` gives the columns of estimates, which a fit and a posterior have differently."""
    by_title: dict[tuple[Any, ...], list[int]] = {}
    for j, p in enumerate(record.parameters):
        whose = {"hazards": p.cause, "markers": p.marker}.get(_OF_KIND[p.kind])
        if choices.has(p):
            by_title.setdefault((_title(spec, p, choices.labels), whose), []).append(j)
    errors = standard_errors(record.covariance.matrix)
    for (title, _), places in by_title.items():
        own = [record.parameters[j] for j in places]
        sound = [j for j in places if record.parameters[j].name not in record.convergence.boundary]
        precision = Precision.of(record.estimates[sound], errors[sound], 4, choices.digits)
        columns = leading(part := Part(own, places, precision))
        if ratios := _ratio_columns(spec, record, choices, part):
            limits = limit_headings(choices.alpha)
            columns = [c._replace(is_shown=c.is_shown and c.heading not in limits) for c in columns]
        columns += ratios + _spread_columns(spec, record, choices, part)
        yield Table.of(title, list(map(choices.labels.parameter, own)), columns)


def _title(spec: Specification, parameter: Parameter, labels: Labels) -> str:
    structure, title = spec.structure, parameter.block.title
    words, cause = ratio_words(structure.transformation), parameter.cause or 1
    if parameter.kind == "baseline":
        return words.baselines
    if parameter.block.is_log_hazard_ratio:
        if (label := labels.given_cause(cause)) is not None:
            return f"{words.subject}: {label}"
        title = title.replace("Hazard", words.subject)
        title = title.partition(" (status")[0] if structure.interval_censored else title
    response = labels.marker(parameter.marker or 0)
    of_marker = f": {response}" * (len(structure.markers) > 1)
    return title.format(
        response=response, of_marker=of_marker, cause=cause, status=spec.causes[cause]
    )


def _ratio_columns(
    spec: Specification, record: FitRecord, choices: Choices, part: Part
) -> list[Column]:
    """The exponentials with their limits, where those have a meaning."""
    first, names = part.parameters[0], [p.name for p in part.parameters]
    errors = standard_errors(record.covariance.matrix)[part.places]
    limits = parameter_intervals(record, choices.alpha)
    logs = np.column_stack([record.estimates, limits])[part.places]
    is_sound = np.array([name not in record.convergence.boundary for name in names])

    def columns(heading: str, logs: Floats, errors: Floats, rows: Any = True) -> list[Column]:
        rows = np.broadcast_to(rows, len(logs))
        logs = np.where(rows[:, None], logs, np.nan)
        with np.errstate(all="ignore"):
            ratios = np.exp(np.where(beyond_floats(logs[:, 0]), np.nan, logs[:, 0]))
            widths = ratios * errors
        precision = Precision.of(ratios[is_sound], widths[is_sound], 3, choices.digits)
        cells = map(precision.exponentials, logs.T)
        headings = heading, *limit_headings(choices.alpha)
        return [Column(*pair).only(rows) for pair in zip(headings, cells, strict=True)]

    if not first.block.is_log_hazard_ratio:
        called = first.kind == "fixed" and spec.submodels.families[first.marker or 0].ratio
        rows = [not p.term.endswith(".Intercept") for p in part.parameters]
        return columns(abbreviated(called), logs, errors, rows) if called and any(rows) else []
    heading = ratio_words(spec.structure.transformation).heading
    words = per_words(spec, record, choices.per)
    per_unit = columns(heading, logs, errors)
    if words.keys().isdisjoint(names):
        return per_unit
    sizes = choices.per.reindex(names, fill_value=1.0).abs().to_numpy()
    scaled = log_ratio_frame(record, choices.alpha, choices.per).loc[names].to_numpy()
    return [
        *(column._replace(is_shown=False) for column in per_unit),
        *columns(heading, scaled, errors * sizes),
        Column("per", [words.get(name, "") for name in names]),
    ]


def _spread_columns(
    spec: Specification, record: FitRecord, choices: Choices, part: Part
) -> list[Column]:
    """Standard deviations and correlations, as lme4 prints them. A posterior's are means."""
    if _OF_KIND[part.parameters[0].kind] != "variances":
        return []
    model = spec.submodels
    draws = record.estimates[None] if record.posterior is None else record.posterior.pooled
    with np.errstate(all="ignore"):
        found = np.sqrt(draws)
        sds, q = found[:, model.places.factor], model.n_effects
        rows, columns = (own[q:] for own in model.effects.pairs)
        sds[:, q:] = draws[:, model.places.factor][:, q:] / (sds[:, rows] * sds[:, columns])
        values = found.mean(axis=0)[part.places]
    is_sd = np.array(
        [
            p.kind == "variance"
            or (p.kind == "sigma2" and model.families[p.marker or 0].sigma2_is_variance)
            for p in part.parameters
        ]
    )
    is_sound = is_sd & [p.name not in record.convergence.boundary for p in part.parameters]
    precision = Precision.of(values[is_sound], np.nan * values[is_sound], 4, choices.digits)
    found_columns = [Column("Std.Dev.", precision.numbers(values * is_sd)).only(is_sd)]
    if any(is_pair := [p.kind == "covariance" for p in part.parameters]):
        precision = Precision(3 if choices.digits is None else choices.digits, _MOST_DIGITS)
        found_columns.append(Column("Corr.", precision.numbers(values * is_pair)).only(is_pair))
    return found_columns


def ratio_notes(spec: Specification, record: FitRecord, choices: Choices) -> Iterable[str]:
    """What the ratios of the hazards cannot be read without."""
    if "hazards" not in choices.blocks:
        return ()
    words, labels = ratio_words(spec.structure.transformation), choices.labels
    logs = log_ratio_frame(record, choices.alpha, choices.per)
    notes = list(extreme_ratio_notes(record, logs, words, "written as exp(...)"))
    if not (sizes := per_words(spec, record, choices.per)):
        return notes
    own = [p for p in record.parameters if sizes.get(p.name) == "SD"]
    sds = dict.fromkeys(f"{labels.term(own_part(spec, p))} {choices.per[p.name]:.3g}" for p in own)
    note = f'{words.heading} is for the difference under "per", or else for one unit. '
    note += "A coefficient is always for one unit."
    if sds:
        note += f" Per SD is for one standard deviation of the random effect: {', '.join(sds)}."
    return [*notes, note]
