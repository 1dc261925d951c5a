"""Read a marker's measurements once, and keep only each subject's sums of products.

The sums are over a basis B = (1, the columns of X and Z that vary within subjects, e), where e
is the least-squares residual. A column that is constant within subjects only shifts the
coefficient of 1, so twenty baseline covariates cost twenty numbers a subject, not four hundred.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from jmstats.cohort.rows import MarkerRows, VisitRows
from jmstats.cohort.scaling import standardize, whitening
from jmstats.cohort.structure import MarkerStructure
from jmstats.common.arrays import Floats, Ints
from jmstats.errors import JointModelError
from jmstats.parallel.workers import Mapper

_GLANCE = 256  # rows looked at first, since most comparisons of columns fail there


@dataclass(frozen=True)
class MarkerUnits:
    """The map from the working parameters to the user's."""

    sd: float  # one working unit of the response
    fixed_origin: Floats  # (p,) β = fixed_origin + fixed_map @ working β
    fixed_map: Floats  # (p, p)
    random_map: Floats  # (q, q) b = random_map @ working b
    own_origin: Floats  # (s,) likewise for the family's own parameters, or their logs
    own_map: Floats  # (s, s)
    own_on_fixed: Floats | None = None  # (s, p) what the working β adds to them

    @classmethod
    def identity(cls, marker: MarkerStructure, n_own: int) -> MarkerUnits:
        p, q = len(marker.fixed.labels), len(marker.random.labels)
        return cls(1.0, np.zeros(p), np.eye(p), np.eye(q), np.zeros(n_own), np.eye(n_own))


@dataclass(frozen=True)
class MarkerStatistics:
    """One marker in working units, for n subjects and a basis of c columns."""

    products: Floats  # (c, c, n) B'B; entry [0, 0] counts the measurements
    time_constant: Floats  # (h, n) the columns of X that are constant within subjects
    fixed_on_basis: Floats  # (c, p) X = B @ this + time_constant' @ fixed_on_constant
    fixed_on_constant: Floats  # (h, p)
    random_on_basis: Floats  # (c, q) Z = B @ random_on_basis
    units: MarkerUnits
    visits: VisitRows | None = None  # in the user's units, for a family that needs them

    @property
    def counts(self) -> Floats:
        """(n,) of measurements."""
        return self.products[0, 0]

    def fixed_products(self, subjects: slice = slice(None)) -> Floats:
        """X'X (p, p), summed over some subjects."""
        moments = _moments(self.products[..., subjects], self.time_constant[:, subjects])
        fixed = np.vstack([self.fixed_on_basis[:-1], self.fixed_on_constant])
        return np.asarray(self.counts[subjects].sum() * (fixed.T @ moments @ fixed))

    def has_full_rank(self) -> bool:
        """Whether these subjects' measurements determine every fixed effect."""
        return bool(np.all(np.linalg.eigvalsh(self.fixed_products()) > 1e-9 * self.counts.sum()))

    def take(self, subjects: Ints, mapper: Mapper = map) -> MarkerStatistics:
        """Select subjects, with repeats if any, in the same working units."""
        size, n = len(self.products), len(subjects)
        products, constant = np.empty((size, size, n)), np.empty((len(self.time_constant), n))

        def fill(row: int) -> None:
            if row == size:  # "wrap" is a faster loop
                self.time_constant.take(subjects, axis=1, mode="wrap", out=constant)
            else:
                self.products[row, row:].take(
                    subjects, axis=1, mode="wrap", out=products[row, row:]
                )
                products[row + 1 :, row] = products[row, row + 1 :]

        list(mapper(fill, range(size + 1)))
        visits = self.visits and self.visits.take(subjects)
        return replace(self, products=products, time_constant=constant, visits=visits)


def summarize_marker(
    rows: MarkerRows, n_subjects: int, marker: MarkerStructure, n_own: int
) -> MarkerStatistics:
    """Reduce the rows, in any order, to statistics in the order of the subjects' numbers."""
    n_rows = len(rows.response)
    time_varying, time_constant, fixed_places, random_places = _sort_columns(rows, n_subjects)
    size = len(time_varying) + 2
    varying = np.reshape(time_varying, (size - 2, len(rows.response)))
    centre, sd = standardize(varying)
    products = np.zeros((size, size, n_subjects))
    products[0, 0] = counts = np.bincount(rows.subject, minlength=n_subjects)
    for last in range(1, size - 1):
        _add_products(products, varying[:last], rows.subject)

    constant_centre = time_constant @ counts / n_rows
    time_constant -= constant_centre[:, None]
    constant_sd = np.sqrt(time_constant**2 @ counts / n_rows)
    time_constant /= constant_sd[:, None]

    # The standardised columns S = (1, varying, constant), and X and Z as mixtures of them.
    centre = np.concatenate([[0.0], centre, constant_centre])
    sd = np.concatenate([[1.0], sd, constant_sd])
    fixed = _mixture(fixed_places, centre, sd, rows.fixed)
    random = _mixture(random_places, centre, sd, rows.random)
    moments = _moments(products, time_constant)
    fixed_map = whitening(moments, fixed)
    if marker.diagonal:
        random_map = np.diag(np.einsum("sa,st,ta->a", random, moments, random) ** -0.5)
    else:
        random_map = whitening(moments, random)
    fixed, random = fixed @ fixed_map, random @ random_map

    totals = np.bincount(rows.subject, rows.response, n_subjects)
    with_response = np.r_[totals.sum(), varying @ rows.response, time_constant @ totals]
    origin = fixed_map @ (with_response @ fixed) / n_rows
    residual = -origin @ rows.fixed
    residual += rows.response
    unit = float(np.sqrt(residual @ residual / n_rows))
    if unit <= 1e-13 * np.sqrt(rows.response @ rows.response / n_rows):
        raise JointModelError(
            "The marker is constant, or an exact function of its covariates, so it has no "
            "variation to model. Check the response, and that it is not also on the right of ~."
        )
    residual /= unit
    _add_products(products, [*varying, residual], rows.subject)

    on_x, on_z = (np.pad(part[: size - 1], ((0, 1), (0, 0))) for part in (fixed, random))
    maps = unit * fixed_map, unit * random_map
    units = MarkerUnits(unit, origin, *maps, np.zeros(n_own), np.eye(n_own))
    return MarkerStatistics(products, time_constant, on_x, fixed[size - 1 :], on_z, units)


def _moments(products: Floats, time_constant: Floats) -> Floats:
    """The mean products, over all rows, of the basis without e and of the time-constant columns."""
    counts, size = products[0, 0], len(products) - 1
    moments = np.empty((size + len(time_constant),) * 2)
    moments[:size, :size] = products[:-1, :-1].sum(axis=2)
    moments[:size, size:] = products[0, :-1] @ time_constant.T
    moments[size:, :size] = moments[:size, size:].T
    moments[size:, size:] = (time_constant * counts) @ time_constant.T
    return moments / max(counts.sum(), 1.0)


def _sort_columns(
    rows: MarkerRows, n_subjects: int
) -> tuple[list[Floats], Floats, list[int], list[int]]:
    """Split the distinct columns into those kept by row and those kept by subject (h, n).

    Also return where each column of X and of Z lies in (1, by row, by subject).
    """
    time_varying: list[Floats] = []

    def place(column: Floats) -> int:
        if _is_constant(column):
            return 0
        for number, known in enumerate(time_varying, 1):
            if _equal(column, known):
                return number
        time_varying.append(column)
        return len(time_varying)

    random_places = [place(column) for column in rows.random]
    time_constant: list[Floats] = []
    fixed_places = []
    for column in rows.fixed:
        by_subject = (
            None if _is_constant(column) else one_value_each(column, rows.subject, n_subjects)
        )
        if by_subject is None:
            fixed_places.append(place(column))
        else:
            time_constant.append(by_subject)
            fixed_places.append(-len(time_constant))
    fixed_places = [p if p >= 0 else len(time_varying) - p for p in fixed_places]
    constants = np.reshape(time_constant, (len(time_constant), n_subjects))
    return time_varying, constants, fixed_places, random_places


def _equal(first: Floats, second: Floats) -> bool:
    return np.array_equal(first[:_GLANCE], second[:_GLANCE]) and np.array_equal(first, second)


def _is_constant(column: Floats) -> bool:
    return bool(column.min() == column.max())


def one_value_each(
    column: Floats, subject: Ints, n_subjects: int, spare: Floats | None = None
) -> Floats | None:
    """Each subject's value (n,), if the column never varies within one. `spare` (N,) is scratch."""
    values = np.zeros(n_subjects)
    for part, out in ((slice(_GLANCE), None), (slice(None), spare)):
        values[subject[part]] = column[part]
        if not np.array_equal(values.take(subject[part], out=out, mode="clip"), column[part]):
            return None
    return values


def _mixture(places: list[int], centre: Floats, sd: Floats, columns: Floats) -> Floats:
    """Write each of the user's columns in terms of the standardised ones."""
    mixture = np.zeros((len(centre), len(places)))
    mixture[places, range(len(places))] = sd[places]
    mixture[0] = np.where(np.equal(places, 0), columns[:, 0], centre[places])
    return mixture


def _add_products(products: Floats, columns: Floats | list[Floats], subject: Ints) -> None:
    """Fill in the sums of the last of `columns` times 1 and times each of them."""
    last, n_subjects = len(columns), products.shape[2]
    products[0, last] = products[last, 0] = np.bincount(subject, columns[-1], n_subjects)
    for number, column in enumerate(columns, 1):
        sums = np.bincount(subject, column * columns[-1], n_subjects)
        products[number, last] = products[last, number] = sums
