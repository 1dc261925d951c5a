"""What a split fit has for each subject, row or event time, as Dask frames."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from jmstats.distributed.likelihood import local_optimum
from jmstats.distributed.parts import Local, Round, Spread, as_frame, framed, together
from jmstats.distributed.reading import SplitStudy
from jmstats.distributed.shuffling import PART, to_parts
from jmstats.fitting.driver import Optimum
from jmstats.inference.baselines import baseline_jumps, user_baselines
from jmstats.inference.record import BaselineJumps
from jmstats.likelihood.profile import posteriors_of
from jmstats.parallel import pooling
from jmstats.tables.specification import Specification
from jmstats.tables.study import Study

BY_TIME = ("stratum", "time", "events", "log_hazard")  # the arrays of a `BaselineJumps`


def dropped(split: SplitStudy) -> Any:
    return as_frame(Round(framed, Local(_dropped, split.rows), held=1, answers=split.answers))


def _dropped(study: Study) -> pd.DataFrame:
    return study.dropped.astype("string")


def by_subject(
    split: SplitStudy, optimum: Optimum, function: Callable[..., Any], arguments: Any
) -> Any:
    """Join a function that needs only the subjects, and not their rows."""
    study = Local(_subjects_alone, split.spec, split.subjects.identities)
    part = Local(function, study, local_optimum(optimum), *arguments)
    return as_frame(together(framed, Local(_by_id, part), held=1))


def _by_id(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.reset_index(1) if frame.index.nlevels > 1 else frame  # Dask has no MultiIndex


def _subjects_alone(spec: Specification, identities: pd.DataFrame) -> Any:
    ids = pd.Index(identities["id"].array, name=spec.id_name)
    return SimpleNamespace(spec=spec, ids=ids)


def by_row(split: SplitStudy, optimum: Any, function: Callable[..., Any], arguments: Any) -> Any:
    """Send each subject's E[u] back to its rows, and join a function that needs those."""
    means = as_frame(Round(framed, Local(_means, split.subjects.identities, optimum.state), held=1))
    parts = to_parts(means, len(split.answers))
    maximum = Local(_means_alone, optimum.layout, optimum.point.parameters, parts)
    call = Local(function, split.rows, maximum, *arguments)
    return as_frame(Round(framed, call, held=1, answers=split.answers))


def _means(identities: pd.DataFrame, state: Any) -> pd.DataFrame:
    columns = {f"u{i}": row for i, row in enumerate(posteriors_of(state).mean)}
    return pd.DataFrame({PART: identities["source"], "number": identities["number"], **columns})


def _means_alone(layout: Any, parameters: Any, means: pd.DataFrame) -> Any:
    """As much of an `Optimum` as fitted values need."""
    cohort = SimpleNamespace(origin=means["number"].to_numpy())
    posteriors = SimpleNamespace(mean=means.filter(regex=r"^u\d").to_numpy().T)
    state = SimpleNamespace(posteriors=posteriors)
    return SimpleNamespace(layout=layout, cohort=cohort, point=parameters, state=state)


def baselines_without_jumps(optimum: Optimum) -> tuple[BaselineJumps, ...]:
    """What the client keeps of the baselines."""
    return tuple(
        replace(
            baseline,
            last_time=pooling.greatest(baseline.last_time),
            trend=np.zeros((0, 0)),
            **{name: getattr(baseline, name)[:0].copy() for name in BY_TIME},
        )
        for baseline in user_baselines(optimum)
    )


def split_baselines(optimum: Optimum) -> Spread:
    """Each part's stretch of the baselines, in the user's units."""
    return Round(_baselines, local_optimum(optimum), held=1).held()[0]


def _baselines(optimum: Optimum) -> tuple[None, tuple[BaselineJumps, ...]]:
    return None, user_baselines(optimum)


def baseline_column(baselines: Spread, cause: int, name: str) -> Spread:
    return Round(_column, baselines, cause, name, held=1).held()[0]


def _column(baselines: tuple[BaselineJumps, ...], cause: int, name: str) -> tuple[None, Any]:
    return None, getattr(baselines[cause], name)


def baseline_frame(baselines: Spread, cause: int) -> Any:
    made = together(framed, Local(_baseline_frame, baselines, cause), held=1)
    made.repeat_warnings()
    return as_frame(made)


def _baseline_frame(baselines: tuple[BaselineJumps, ...], cause: int) -> pd.DataFrame:
    baseline = baselines[cause]
    hazard = baseline_jumps(baseline, cause + 1)
    columns = {"cause": cause + 1, "time": baseline.time, "events": baseline.events}
    cumulative = np.cumsum(hazard) + pooling.earlier(hazard.sum())
    return pd.DataFrame(columns | {"hazard": hazard, "cumulative": cumulative})
