"""Partition the subjects by the end of follow-up, so that a scan needs only a carried total.

The events at one time stay in one part, which owns that jump of the baseline. The subjects
censored at that time lie there or in the following parts, so a common end of study is no obstacle.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import dask
import numpy as np
import pandas as pd

from jmstats.cohort.cohort import Cohort
from jmstats.cohort.fingerprint import hash_outcomes
from jmstats.cohort.times import closeness, merge_close
from jmstats.common.arrays import Floats
from jmstats.distributed.parts import Round, Spread, together
from jmstats.distributed.shuffling import PART, to_parts

_NUMBERS = 2_000_000  # of statistics in a part, which a pass about doubles
_FEWEST_SUBJECTS = 10_000  # for whom another thread is worth another part
_SAMPLE = 2048  # times from each partition


@dataclass(frozen=True)
class SortedSubjects:
    """The parts of a cohort, from the earliest exits to the latest."""

    cohorts: Spread
    outlines: Spread  # cohorts with their event times and counts, but no subjects
    identities: Spread  # frames of each subject's id, and `source` partition and `number` there
    empty: Cohort
    n_subjects: int
    n_events: tuple[int, ...]
    n_times: Any  # (parts, K) the numbers of distinct event times
    last_time: float
    fingerprint: str


@dataclass(frozen=True)
class TimeSample:
    """Evenly spaced sort keys of one partition by id."""

    keys: Any
    n_subjects: int
    rounding: float
    meta: pd.DataFrame

    @classmethod
    def of(cls, table: pd.DataFrame, rounding: float) -> TimeSample:
        keys = np.sort(_keys(table, table["exit"].to_numpy()))
        chosen = np.linspace(0, len(keys) - 1, min(len(keys), _SAMPLE)).astype(int)
        return cls(keys[chosen], len(keys), rounding, table.iloc[:0].copy())


def subject_table(cohort: Cohort, ids: Any = None, responses: Any = None) -> pd.DataFrame:
    """Lay a cohort out with a row for each subject, which Dask can shuffle."""
    rows = []
    for marker in cohort.markers:
        rows += [*marker.products[np.triu_indices(len(marker.products))], *marker.time_constant]
    for hazard in {id(hazard): hazard for hazard in cohort.hazards}.values():
        rows += [*hazard.covariates, *([] if hazard.offset is None else [hazard.offset])]
    columns: dict[str, Any] = {f"x{i}": row for i, row in enumerate(rows)}
    columns |= {"exit": cohort.exit, "cause": cohort.cause, "number": cohort.origin}
    if ids is not None:
        columns |= {"id": ids.array, "responses": responses}
    return pd.DataFrame(columns)


def cohort_from(table: pd.DataFrame, empty: Cohort) -> Cohort:
    """Invert `subject_table`."""
    n, columns = len(table), (column.to_numpy() for _, column in table.items())

    def take(count: int) -> Floats:
        return np.reshape([next(columns) for _ in range(count)], (count, n))

    markers = []
    for marker in empty.markers:
        upper = np.triu_indices(len(marker.products))
        products = np.empty((*marker.products.shape[:2], n))
        products[upper] = products[upper[::-1]] = take(len(upper[0]))
        markers.append(
            replace(marker, products=products, time_constant=take(len(marker.time_constant)))
        )
    hazards = {}
    for key, hazard in {id(hazard): hazard for hazard in empty.hazards}.items():
        covariates = take(len(hazard.covariates))
        offset = None if hazard.offset is None else take(1)[0]
        hazards[key] = replace(hazard, covariates=covariates, offset=offset)
    return replace(
        empty,
        origin=np.arange(n),
        markers=tuple(markers),
        exit=table["exit"].to_numpy(copy=True),
        cause=table["cause"].to_numpy(copy=True),
        hazards=tuple(hazards[id(hazard)] for hazard in empty.hazards),
    )


def sort_by_time(tables: Spread, samples: list[TimeSample], empty: Cohort) -> SortedSubjects:
    """Turn each partition's `subject_table` into cohorts that follow one another in time."""
    n_subjects, rounding = sum(sample.n_subjects for sample in samples), samples[0].rounding
    metas = [sample.meta for sample in samples if sample.n_subjects]
    types: set[Any] = {meta["id"].dtype for meta in metas}
    id_type = np.result_type(*types) if len(types) > 1 else None
    edges, reach = _edges(samples, _count_parts(n_subjects, metas[0].shape[1], tables.client))
    sources = tables.like(range(len(tables)))
    addressed = Round(_address, tables, sources, edges, reach, id_type, held=1).held()[0]
    meta = _address(metas[0], 0, edges, reach, id_type)[1]
    shuffled = to_parts(addressed.to_frame(meta), len(edges) + 1)
    del tables.items[:], addressed
    ordered, outcomes = Round(_order, shuffled, held=2).held()
    del shuffled
    merged = together(_merge_times, outcomes, rounding, held=1)
    made = Round(_build, ordered, merged.held()[0], empty, held=3)
    n_events, n_times, last_times = zip(*made.results, strict=True)
    cohorts, outlines, identities = made.held()
    return SortedSubjects(
        cohorts,
        outlines,
        identities,
        empty,
        n_subjects,
        tuple(np.sum(n_events, axis=0).tolist()),
        np.array(n_times),
        max(last_times),
        merged.result,
    )


def _count_parts(n_subjects: int, width: int, client: Any) -> int:
    if stated := dask.config.get("jmstats.partition-subjects", None):
        return int(-(-n_subjects // stated))
    threads = sum(client.nthreads().values()) if client else dask.system.CPU_COUNT
    threads = max(min(threads, n_subjects // _FEWEST_SUBJECTS), 1)
    return int(-(-n_subjects * width // (_NUMBERS * threads)) * threads)


def _keys(table: pd.DataFrame, exit: Floats) -> Any:
    """Complex numbers sort by their real part first. Censored subjects follow the events."""
    spread = (table["number"].to_numpy() + 1) / max(len(table), 1)
    return exit + 1j * np.where(table["cause"].to_numpy() > 0, 0.0, spread)


def _edges(samples: list[TimeSample], n_parts: int) -> tuple[Any, Floats]:
    """The last key of each part but the last, and how near a time must be to tie with it."""
    keys = np.concatenate([sample.keys for sample in samples])
    weights = np.concatenate(
        [np.full(len(s.keys), s.n_subjects / max(len(s.keys), 1)) for s in samples]
    )
    distinct = np.unique(keys.real)
    tolerance = closeness(distinct, samples[0].rounding)[0]
    keys = merge_close(keys.real, samples[0].rounding) + 1j * keys.imag
    order = np.argsort(keys)
    shares = np.cumsum(weights[order]) / weights.sum()
    edges = np.unique(keys[order][np.searchsorted(shares, np.arange(1, n_parts) / n_parts)])
    edges = edges[edges != keys[order[-1]]]
    return edges, tolerance * np.maximum(edges.real, distinct[len(distinct) // 2])


def _address(
    table: pd.DataFrame, source: int, edges: Any, reach: Floats, id_type: Any
) -> tuple[None, pd.DataFrame]:
    exit = table["exit"].to_numpy()
    if len(edges):  # times that differ from an edge by rounding error must not fall on both sides
        nearest = np.searchsorted((edges.real[1:] + edges.real[:-1]) / 2, exit)
        exit = np.where(
            abs(exit - edges.real[nearest]) <= reach[nearest], edges.real[nearest], exit
        )
    table = table.assign(
        exit=exit, source=source, **{PART: np.searchsorted(edges, _keys(table, exit))}
    )
    return None, table if id_type is None else table.astype({"id": id_type})


def _order(table: pd.DataFrame) -> tuple[None, pd.DataFrame, pd.DataFrame]:
    table = table.take(np.lexsort([table[name] for name in ("number", "source", "exit")]))
    table = table.reset_index(drop=True)
    return None, table, table[["responses", "exit", "cause"]].copy()


def _merge_times(outcomes: pd.DataFrame, rounding: float) -> tuple[str, Floats]:
    responses, exit, cause = (column.to_numpy() for _, column in outcomes.items())
    exit = merge_close(exit, rounding)
    return hash_outcomes(responses, exit, cause), exit.copy()


def _build(
    table: pd.DataFrame, exit: Floats, empty: Cohort
) -> tuple[Any, Cohort, Cohort, pd.DataFrame]:
    cohort = cohort_from(table.assign(exit=exit), empty)
    outline, nobody = replace(empty), cohort.origin[:0].copy()
    vars(outline)["risk_sets"] = tuple(
        replace(sets, upto=nobody, failed=nobody, failed_at=nobody) for sets in cohort.risk_sets
    )
    counts = zip(*((len(sets.failed), len(sets.time)) for sets in cohort.risk_sets), strict=True)
    return (*counts, float(exit.max())), cohort, outline, table[["id", "source", "number"]].copy()
