"""A marker's measurements as moments that add up, for rows that are read a few at a time.

They are in the user's units, since the working units are known only once all rows have been seen.
Each is about its own mean, and so loses no digits to a column far from 0. The c columns are the
response, and then each column of the designs once.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, combinations_with_replacement

import numpy as np

from jmstats.cohort.rows import MarkerRows
from jmstats.cohort.scaling import gram, triangular_root
from jmstats.cohort.statistics import MarkerStatistics, MarkerUnits, one_value_each
from jmstats.cohort.structure import MarkerStructure
from jmstats.common.algebra import qr_triangle
from jmstats.common.arrays import Floats, Ints

# Arrays (n,) by name: "count", "mean j", and "spread i j" for columns that change within subjects.
SubjectMoments = Mapping[str, Floats]
_CLEAR = 1e-5  # the least eigenvalue of a correlation matrix whose root has digits to spare


def _places(marker: MarkerStructure) -> list[list[int]]:
    """Where each design's columns are among the c."""
    labels = dict.fromkeys(label for design in marker.designs for label in design.labels)
    numbers = {label: number for number, label in enumerate(labels, 1)}
    return [[numbers[label] for label in design.labels] for design in marker.designs]


def distinct_columns(rows: MarkerRows, marker: MarkerStructure) -> list[Floats]:
    columns = {0: rows.response}
    for places, design in zip(_places(marker), rows.designs, strict=True):
        columns |= zip(places, design, strict=True)
    return list(columns.values())


def all_columns(rows: MarkerRows, marker: MarkerStructure) -> list[Floats]:
    """Those, then any offset, and then what is known with each measurement."""
    others = (np.atleast_2d(part) for part in (rows.offset, rows.known) if part is not None)
    return [*distinct_columns(rows, marker), *chain(*others)]


def rows_from(columns: Floats, marker: MarkerStructure, subject: Ints) -> MarkerRows:
    """Invert `distinct_columns` or `all_columns`, (c or more, N)."""
    places = _places(marker)
    fixed, random, *own = (columns[each] for each in places)
    others, n_known = columns[1 + max(chain(*places)) :], len(marker.known)
    offset = others[0] if len(others) > n_known else None
    known = others[-n_known:] if n_known and len(others) else None
    design = own[0] if own else None
    return MarkerRows(columns[0], fixed, random, design, None, subject, subject, offset, known)


@dataclass(frozen=True)
class RowMoments:
    """Of some rows of the c columns."""

    count: int
    mean: Floats  # (c,)
    root: Floats  # (c, c) root' root are the sums of products about the mean

    @classmethod
    def of(cls, columns: Sequence[Floats], moments: SubjectMoments) -> RowMoments:
        """From the rows' `subject_moments`, unless their sums of products have lost digits."""
        counts, size = moments["count"], len(columns)
        count, means = int(counts.sum()), np.array([moments[f"mean {j}"] for j in range(size)])
        mean = means @ counts / max(count, 1)
        means -= mean[:, None]
        products = gram(np.multiply(means, np.sqrt(counts), out=means))
        for i, j in combinations_with_replacement(range(size), 2):
            products[i, j] = products[j, i] = products[i, j] + np.sum(
                moments.get(f"spread {i} {j}", 0)
            )
        sd = np.sqrt(products.diagonal())
        scale = np.where(sd > 0, sd, 1.0)
        values, vectors = np.linalg.eigh(
            np.nan_to_num(products / scale / scale[:, None] + np.diag(sd == 0))
        )
        if values[0] > _CLEAR:
            return cls(count, mean, np.sqrt(values)[:, None] * vectors.T * sd)
        return cls(count, mean, triangular_root(columns, mean))

    def __add__(self, other: RowMoments) -> RowMoments:
        count, shift = self.count + other.count, other.mean - self.mean
        share = other.count / max(count, 1)
        stacked = np.vstack([self.root, other.root, shift * np.sqrt(self.count * share)])
        return RowMoments(count, self.mean + share * shift, qr_triangle(stacked))

    def few_rows(self, marker: MarkerStructure) -> MarkerRows:
        """2c rows with the same means and covariances, and so the same rank and working units."""
        steps = self.root.T * np.sqrt(len(self.mean) / self.count)
        columns = self.mean[:, None] + np.hstack([steps, -steps])
        return rows_from(columns, marker, np.arange(columns.shape[1]))


def subject_moments(
    columns: Sequence[Floats], subject: Ints, n_subjects: int, weights: Floats | None = None
) -> dict[str, Floats]:
    """Reduce rows (N,) in any order. One with a weight stands for so many equal rows."""
    counts = np.bincount(subject, weights, n_subjects).astype(float)
    moments, centred, spare = {"count": counts}, {}, np.empty(len(subject))
    for j, column in enumerate(columns):
        if (means := one_value_each(column, subject, n_subjects, spare)) is None:
            weighted = column if weights is None else column * weights
            means = np.bincount(subject, weighted, n_subjects) / np.maximum(counts, 1)
            centred[j] = column - means.take(subject, out=spare, mode="clip")
        moments[f"mean {j}"] = means
    for i, j in combinations_with_replacement(centred, 2):
        np.multiply(centred[i], centred[j], out=spare)
        weighted = spare if weights is None else spare * weights
        moments[f"spread {i} {j}"] = np.bincount(subject, weighted, n_subjects)
    return moments


def joined_moments(pieces: SubjectMoments, subject: Ints, n_subjects: int) -> SubjectMoments:
    """Join moments (N,) of some of the rows of each `subject` (N,). A NaN spread is none."""
    means = [values for name, values in pieces.items() if name.startswith("mean")]
    moments = subject_moments(means, subject, n_subjects, pieces["count"])
    for name in (name for name in pieces if name.startswith("spread")):
        within = np.bincount(subject, np.nan_to_num(pieces[name]), n_subjects)
        moments[name] = within + moments.get(name, 0.0)
    return moments


def marker_statistics(
    moments: SubjectMoments, marker: MarkerStructure, whole: RowMoments, units: MarkerUnits
) -> MarkerStatistics:
    """What `summarize_marker` gives for these subjects, from the moments of the `whole` table."""
    fixed, random, *_ = _places(marker)
    size, counts, centre = len(whole.mean), moments["count"], whole.mean
    sd = np.linalg.norm(whole.root, axis=0) / np.sqrt(whole.count)
    changing = [j for j in range(size) if f"spread {j} {j}" in moments]
    used = [j for j in sorted({*fixed, *random}) if sd[j]]
    in_basis = [j for j in used if j in changing or j in random]
    constant = [j for j in used if j not in in_basis]

    residual = np.eye(size)[0]
    residual[fixed] = -units.fixed_origin
    to_basis = np.vstack([np.eye(size)[in_basis] / sd[in_basis, None], residual / units.sd])
    means = np.array([moments[f"mean {j}"] for j in range(size)]) - centre[:, None]
    levels = np.vstack([np.ones(len(counts)), to_basis @ means])
    levels[-1] += to_basis[-1] @ centre
    products = (counts * levels)[:, None] * levels
    spread = np.zeros((len(changing), len(changing), len(counts)))
    for (a, i), (b, j) in combinations_with_replacement(enumerate(changing), 2):
        spread[a, b] = spread[b, a] = moments.get(f"spread {i} {j}", 0.0)
    mixed = to_basis[:, changing]
    products[1:, 1:] += np.tensordot(mixed, mixed @ spread, 1)

    # The user's columns as mixtures of 1, the basis, e, and those that are constant.
    scaled = np.diag(sd)
    mixture = np.vstack([centre, scaled[in_basis], np.zeros(size), scaled[constant]]) / units.sd
    on_x, on_z = mixture[:, fixed] @ units.fixed_map, mixture[:, random] @ units.random_map
    time_constant, b = means[constant] / sd[constant, None], len(levels)
    return MarkerStatistics(products, time_constant, on_x[:b], on_x[b:], on_z[:b], units)
