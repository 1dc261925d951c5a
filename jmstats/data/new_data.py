"""Read new subjects with a fitted model's levels, knots, strata and causes."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import pandas as pd

from jmstats.data.dropped import Log
from jmstats.data.markers import no_measurements, read_marker
from jmstats.data.specification import Specification
from jmstats.data.study import Study, assemble, read_tables
from jmstats.data.survival import read_survival
from jmstats.data.tables import as_pandas
from jmstats.data.visits import read_visits
from jmstats.errors import JointModelError


def read_new_study(
    spec: Specification,
    data: Any,
    surv_data: Any = None,
    *,
    outcomes: bool,
    time: str | None = None,
    responses: bool = True,
    quiet: bool = False,
) -> Study:
    """Check and evaluate tables for prediction or validation. There need be no visits.

    Without `outcomes`, every cause is 0 and each subject's last interval has no end. Without
    `responses`, every response is 0. `time` names the visit-time column if the model has none.
    `quiet` leaves out the warnings, for rows that were read before.
    """
    request = spec.request()
    if isinstance(time, str) and time != spec.time_name:
        if request.follows_trajectory:
            raise JointModelError(
                f"This model's hazards follow the trajectory in {spec.time_name!r}, so time= "
                f"cannot be {time!r}. Leave it out."
            )
        spec = replace(spec, time_name=time)
    if data is not None:
        data = as_pandas(data, "data")
    if data is None or not len(data):
        if surv_data is None:
            raise JointModelError(
                "There are no subjects: data is empty. Give subjects without visits in surv_data."
            )
        if data is None or spec.id_name not in data.columns:
            data = pd.DataFrame({spec.id_name: []})
    long, surv = read_tables(
        request,
        data,
        surv_data,
        spec.time_name if time is None else time,
        spec.scope,
        outcomes=outcomes,
        responses=responses,
    )
    if not len(surv.table):
        raise JointModelError(f"{surv.table.name} is empty: it has no rows.")
    for table in (long.table, surv.table):
        for name in table.durations:
            if name not in spec.durations:
                raise JointModelError(
                    f"Column {name!r} of {table.name} holds durations, but the model was fitted "
                    "to plain numbers, whose unit it cannot know. Convert it to that unit."
                )

    log = Log(spec.missing, quiet)
    survival = read_survival(request, surv, log, known=spec, outcomes=outcomes)
    visits = read_visits(long, surv.table, survival, spec.time_name, log)
    markers = tuple(
        read_marker(request, m, visits, log, designs, responses)[1]
        if len(long.table)
        else no_measurements(designs, timed=spec.time_name is not None)
        for m, designs in enumerate(spec.markers)
    )
    return assemble(spec, request, markers, visits, surv, survival, log)
