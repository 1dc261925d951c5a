"""The markers' predicted means, with intervals for the mean and for a new measurement."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jmstats.cohort.ragged import Ragged
from jmstats.common.arrays import Floats, Ints
from jmstats.common.wording import counted
from jmstats.errors import warn
from jmstats.inference.draws import covariance_root
from jmstats.prediction.effects import posterior_effects
from jmstats.prediction.known import Known
from jmstats.prediction.marker_rows import Targets
from jmstats.prediction.predictor import Predictor

_NUMBERS_AT_ONCE = 2_000_000


def marker_frame(
    predictor: Predictor, targets: Targets, known: Known | None, quantile: float | None
) -> pd.DataFrame:
    """Tabulate each subject's own trajectory if they are `known`, or else the population's."""
    spec, n_rows = predictor.spec, len(targets.subject)
    designs = [[targets.matrix(part, spec) for part in marker.designs] for marker in spec.markers]
    with np.errstate(invalid="ignore", over="ignore"):
        if known is None:
            found = _population(predictor, designs, quantile is not None)
        else:
            found = _subjects(predictor, designs, quantile is not None, targets.subject, known)
    mean, variance, beyond = np.where(np.isfinite(found), found, np.nan).swapaxes(0, 1)
    if (lacking := np.isnan(mean).any(axis=0)).any():
        warn(
            f"The prediction is NaN in {counted(int(lacking.sum()), 'row')}, where a variable of "
            "the formulas is missing or a term is not finite. Fill in those rows."
        )

    columns = {"mean": mean}
    if quantile is not None:
        for name, spread in (("mean", np.sqrt(variance)), ("obs", np.sqrt(variance + beyond))):
            columns[f"{name}_lower"] = mean - quantile * spread
            columns[f"{name}_upper"] = mean + quantile * spread
    row = np.tile(np.arange(n_rows), len(designs))
    frame = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    if targets.time is not None:
        frame.insert(0, "time", targets.time[row])
    if spec.structure.marker_list:
        frame.insert(0, "marker", np.repeat([m.response for m in spec.structure.markers], n_rows))
    frame.insert(0, spec.id_name, targets.labels.take(row), allow_duplicates=True)
    return frame


def _population(predictor: Predictor, designs: list[list[Floats]], intervals: bool) -> Floats:
    """Each marker's mean, its variance, and what a new measurement adds: (markers, 3, N)."""
    model, found = predictor.model, np.zeros((len(designs), 3, designs[0][0].shape[1]))
    for m, own in enumerate(designs):
        found[m, 0], found[m, 2] = model.population_law(predictor.values, m, own)
        if intervals:
            root = covariance_root(predictor.record, range(model.size)[model.places.fixed[m]])
            found[m, 1] = np.sum((root.T @ own[0]) ** 2, axis=0)
    return found


def _subjects(
    predictor: Predictor, designs: list[list[Floats]], intervals: bool, subject: Ints, known: Known
) -> Floats:
    """Likewise, given each subject's history. The estimates' part is by the delta method."""
    values, model = predictor.values, predictor.model
    law = predictor.sampling_law() if intervals else None
    found = np.full((len(designs), 3, len(subject)), np.nan)
    order = np.argsort(subject, kind="stable")[np.count_nonzero(subject < 0) :]
    rows_by_subject = Ragged.from_counts(np.bincount(subject[order], minlength=len(known.until)))
    for subjects, effects in posterior_effects(predictor, known, law, "trajectories"):
        own, positions = rows_by_subject.take(subjects)
        owners: Ints = np.repeat(np.arange(len(subjects)), np.diff(own.bounds))
        width = _NUMBERS_AT_ONCE // (model.n_effects * (model.n_effects + len(effects.slopes))) or 1
        for begin in range(0, len(owners), width):
            part = slice(begin, begin + width)
            rows, owner = order[positions[part]], owners[part]
            posterior = effects.mean[:, owner], np.einsum("aan->an", effects.covariance)[:, owner]
            for m, family in enumerate(model.families):
                x, z, *_ = at_rows = [design[:, rows] for design in designs[m]]
                found[m, 0, rows], extra = model.marker_law(values, m, at_rows, *posterior)
                if law is not None:
                    b, slopes = model.effects.of_marker[m], law.root[model.places.fixed[m]].T @ x
                    slopes += np.einsum("dan,an->dn", effects.slopes[:, b, owner], z)
                    spread = np.einsum("an,abn,bn->n", z, effects.covariance[b, b, owner], z)
                    found[m, 1, rows] = np.maximum(spread, 0.0) + np.sum(slopes**2, axis=0)
                    found[m, 2, rows] = family.variance(found[m, 0, rows], extra)
    return found
