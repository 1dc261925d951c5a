"""Compare the design matrices of two studies of the same outcomes, in whatever row order."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from jmstats.cohort.rows import FollowUp, HazardRows, MarkerRows
from jmstats.common.arrays import Bools, Floats, Ints

if TYPE_CHECKING:
    from jmstats.tables.study import Study

_Rows = TypeVar("_Rows", MarkerRows, HazardRows)
_RESIDUAL = 1e-6  # of a column's spread
_ROUNDING = 1e-11  # of a column's size


@dataclass(frozen=True)
class Pairing:
    """Two studies' rows, each pair in one order."""

    markers: tuple[tuple[MarkerRows, MarkerRows], ...]
    hazards: tuple[tuple[HazardRows, HazardRows], ...]  # by cause
    multipliers: tuple[dict[str, Floats], dict[str, Floats]]  # by label


def outside(basis: Floats, columns: Floats, sizes: Floats | None = None) -> Bools:
    """(s,) which of `columns` (s, N) are no combination of the independent `basis` (p, N).

    `sizes` (s,) are the columns' norms before any centring, which set their rounding error.
    """
    orthonormal = np.linalg.qr(basis.T)[0]
    residuals = np.linalg.norm(columns - (columns @ orthonormal) @ orthonormal.T, axis=1)
    spreads = np.linalg.norm(columns - columns.mean(axis=1, keepdims=True), axis=1)
    sizes = np.linalg.norm(columns, axis=1) if sizes is None else sizes
    return residuals > _RESIDUAL * spreads + _ROUNDING * sizes


def same_groups(first: Ints | None, second: Ints | None) -> bool:
    """Whether two numberings of the same rows split them alike. None is a single group."""
    a, b = np.broadcast_arrays(*(0 if g is None else g.astype(np.int64) for g in (first, second)))
    return len(np.unique(a)) == len(np.unique(b)) == len(np.unique(a * (b.max() + 1) + b))


def enclosing_groups(fine: Ints | None, coarse: Ints | None) -> list[int] | None:
    """The `coarse` group that holds each `fine` one, or None if some lies across two."""
    a, b = np.broadcast_arrays(*(np.zeros(1, int) if g is None else g for g in (fine, coarse)))
    enclosing = np.zeros(a.max() + 1, int)
    enclosing[a] = b
    return enclosing.tolist() if (enclosing[a] == b).all() else None


def same_entry(first: FollowUp, second: FollowUp) -> bool:
    """Whether the subjects enter at the same times, however their follow-up is split."""

    def entries(follow_up: FollowUp) -> Floats:
        if follow_up.entry is None:
            return np.zeros(len(follow_up.cause))
        starts = np.unique(_subjects(follow_up), return_index=True)[1]
        return np.sort(follow_up.entry[starts])

    return bool(np.allclose(entries(first), entries(second), rtol=1e-8, atol=0))


def pair_rows(first: Study, second: Study) -> Pairing | None:
    """Match the rows of two studies with one fingerprint. None if their ids do not match."""
    renumbered = first.ids.get_indexer(second.ids)
    if (renumbered < 0).any():
        return None
    markers = []
    for m, (a, b) in enumerate(zip(first.markers, second.markers, strict=True)):
        b = replace(b, subject=renumbered[b.subject])
        # A subject may have one value twice; the columns that both models have break the tie.
        ours, theirs = _columns_by_label(first, m), _columns_by_label(second, m)
        common = [label for label in ours if label in theirs]
        a = _take(a, np.lexsort([*(ours[c] for c in common), a.response, a.subject]))
        b = _take(b, np.lexsort([*(theirs[c] for c in common), b.response, b.subject]))
        if not (np.array_equal(a.subject, b.subject) and np.allclose(a.response, b.response)):
            return None
        markers.append((a, b))

    pieces = _common_pieces(first.follow_up, second.follow_up, renumbered)
    if pieces is None:
        return None
    hazards = zip(first.follow_up.hazards, second.follow_up.hazards, strict=True)
    by_cause = tuple((_take(a, pieces[0]), _take(b, pieces[1])) for a, b in hazards)
    multipliers = _multipliers(first, pieces[0]), _multipliers(second, pieces[1])
    return Pairing(tuple(markers), by_cause, multipliers)


def _multipliers(study: Study, rows: Ints) -> dict[str, Floats]:
    labels = [label for design in study.spec.modifiers_of(timed=False) for label in design.labels]
    columns = study.follow_up.multipliers
    return {} if columns is None else dict(zip(labels, columns[:, rows], strict=True))


def _columns_by_label(study: Study, m: int) -> dict[str | None, Floats]:
    rows, labels = study.markers[m], study.spec.structure.markers[m]
    columns = {} if rows.time is None else {study.spec.time_name: rows.time}
    columns.update(zip(labels.fixed.labels, rows.fixed, strict=True))
    columns.update(zip(labels.random.labels, rows.random, strict=True))
    return columns


def _common_pieces(first: FollowUp, second: FollowUp, renumbered: Ints) -> list[Ints] | None:
    """Cut follow-up wherever either study does, and give each study's row for every piece."""
    times = np.union1d(first.exit, second.exit)
    keys = [
        subjects.astype(np.int64) * len(times) + np.searchsorted(times, follow_up.exit)
        for follow_up, subjects in (
            (first, _subjects(first)),
            (second, renumbered[_subjects(second)]),
        )
    ]
    pieces = np.union1d(*keys)
    found: list[Ints] = []
    for key in keys:
        order = np.argsort(key)
        found.append(order[np.minimum(np.searchsorted(key[order], pieces), len(key) - 1)])
    same_subjects = np.array_equal(keys[0][found[0]] // len(times), keys[1][found[1]] // len(times))
    return found if same_subjects else None


def _subjects(follow_up: FollowUp) -> Ints:
    return np.arange(len(follow_up.exit)) if follow_up.subject is None else follow_up.subject


def _take(rows: _Rows, order: Ints) -> _Rows:
    arrays = {field.name: getattr(rows, field.name) for field in fields(rows)}
    return replace(rows, **{k: v[..., order] for k, v in arrays.items() if v is not None})
