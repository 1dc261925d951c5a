"""Predict for the subjects of Dask frames, when the result is computed."""

from __future__ import annotations

import sys
import warnings
from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd

from jmstats.common.arguments import random_generator
from jmstats.distributed import frames
from jmstats.distributed.reading import not_on_dask
from jmstats.distributed.tasks import Spread, as_frame, given
from jmstats.errors import JointModelError, JointModelWarning, holding_warnings, warn
from jmstats.prediction import requests
from jmstats.prediction.inputs import Asked, normal_quantile, read_landmark
from jmstats.prediction.predictor import Predictor
from jmstats.prediction.risk import risk_columns
from jmstats.tables.new_data import with_time
from jmstats.tables.request import names_in
from jmstats.tables.subjects import number_subjects, place_ids
from jmstats.tables.survival import NoSubjects

_ONE_PARTITION = "(Counts and examples are from one partition.)"


def predict_risk(
    predictor: Predictor,
    data: Any,
    surv_data: Any,
    landmark: Any,
    asked: Asked,
    time: Any,
    alpha: Any,
    seed: Any,
    mean: bool = False,
) -> Any:
    """`landmark` is a number, a column's name or "last". Each worker gets the whole baseline."""
    spec = with_time(predictor.spec, time)
    if mean:
        predictor.require_terminal("predict_mean_survival")
    if not isinstance(landmark, str):
        if np.ndim(landmark) or isinstance(landmark, dict):
            raise not_on_dask("A landmark for each subject", "Put it in a column, and name that.")
        read_landmark(landmark, spec)
    if alpha is not None:
        normal_quantile(alpha)
    generator = random_generator(seed)
    draws = deepcopy(generator)  # every partition makes the same ones
    generator.integers(2**63)
    given_tables = {"data": data, "surv_data": surv_data}
    tables = {
        k: frames.as_table(table, k) for k, table in given_tables.items() if table is not None
    }
    request, id_name = spec.request(), spec.id_name
    columns = [*names_in(request.long_texts() + request.surv_texts()), spec.time_name, landmark]
    parts: dict[str, Any] = {
        k: frames.partitions(table, k, columns, id_name) for k, table in tables.items()
    }
    for name, table in tables.items():
        header = frames.read_part(frames.without_rows(table), name, [], id_name)
        if id_name not in header.frame.columns:
            raise JointModelError(f"{name} has no column {id_name!r} (the id column).")
    if (n_groups := max(map(len, parts.values()))) > 1:
        parts = {k: frames.by_subject(own, k, id_name, n_groups) for k, own in parts.items()}

    meta = pd.DataFrame(columns=risk_columns(predictor, alpha is not None, mean), dtype=float)
    id_type = header.ids.dtype if header.ids.dtype != "category" else object
    meta.insert(0, id_name, pd.Series(dtype=id_type), allow_duplicates=True)
    options = landmark, asked, time, alpha, draws, mean
    return as_frame(
        Spread(_risks, given([predictor]), *map(parts.get, given_tables), options), meta
    )


def _risks(predictor: Predictor, data: Any, surv_data: Any, asked: tuple[Any, ...]) -> Any:
    id_name, tables = predictor.spec.id_name, {"data": data, "surv_data": surv_data}
    *long, surv = (frames.read_part(t, k, [], id_name) for k, t in tables.items() if t is not None)
    if not len(ids := number_subjects(surv, id_name, quiet=True)[1]):
        for table in long:  # any visit here is of an unknown subject
            place_ids(number_subjects(table, id_name, quiet=True)[1], table, ids, surv.name)
        return None
    risks = None
    with holding_warnings() as held_back:
        try:
            risks = requests.predict_risk(predictor, data, surv_data, *deepcopy(asked))
        except NoSubjects as error:  # there may be others in other partitions
            warn(str(error))
        except JointModelError as error:
            raise JointModelError(f"{error} {_ONE_PARTITION}") from error.__cause__
    for warning in held_back:
        # On a worker, Dask's own function sends the warning on to the client.
        sys.modules.get("distributed", warnings).warn(
            f"{warning} {_ONE_PARTITION}", JointModelWarning
        )
    return risks
