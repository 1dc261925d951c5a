"""Check a request for a prediction, read its subjects, and tabulate it."""

from __future__ import annotations

from typing import Any

import pandas as pd

from jmstats.common.arguments import one_of, random_generator
from jmstats.common.limits import check_rows
from jmstats.errors import JointModelError
from jmstats.prediction.doubts import name_extremes
from jmstats.prediction.effects import effects_frame
from jmstats.prediction.inputs import Asked, normal_quantile
from jmstats.prediction.known import read_known
from jmstats.prediction.marker_rows import numbers_per_row, read_targets
from jmstats.prediction.markers import marker_frame
from jmstats.prediction.predictor import Predictor
from jmstats.prediction.risk import risk_frame
from jmstats.prediction.roster import Roster
from jmstats.tables.feature_options import feature_from_text


def predict_risk(
    predictor: Predictor,
    data: Any,
    surv_data: Any,
    landmark: Any,
    asked: Asked,
    time: str | None,
    alpha: float | None,
    seed: Any,
    mean: bool = False,
) -> pd.DataFrame:
    """With `mean`, give the mean survival in place of the risks."""
    if mean:
        predictor.require_terminal("predict_mean_survival")
    rng = random_generator(seed)
    quantile = None if alpha is None else normal_quantile(alpha)
    roster = Roster.read(predictor.spec, data, surv_data, time)
    numbers = (1 + len(predictor.spec.causes)) * (4 if alpha is None else 12) + 4
    check_rows(len(roster.ids), len(asked.values), numbers)
    known = read_known(predictor, roster, landmark, asked, marker=False)
    return risk_frame(predictor, known, asked.after(known.until), quantile, rng, mean)


def predict_marker(
    predictor: Predictor,
    data: Any,
    surv_data: Any,
    asked: Asked | None,
    level: str,
    landmark: Any,
    time: str | None,
    alpha: float | None,
    scale: str,
    feature: str,
) -> pd.DataFrame:
    spec, associated = predictor.spec, predictor.associated
    one_of("level", level, ("subject", "population"))
    one_of("scale", scale, ("response", "link"))
    chosen = feature_from_text(feature)
    is_value = feature.strip() == "value"
    if chosen.on_response and scale == "link":
        raise JointModelError(f"feature={feature!r} contradicts scale='link'. Leave one out.")
    on_link = scale == "link" or not (is_value or chosen.on_response)
    quantile = None if alpha is None else normal_quantile(alpha)
    times = None if asked is None else asked.values
    if asked is not None and asked.are_horizons and landmark is None and level == "subject":
        raise JointModelError(
            'horizons count from a landmark, so give one, such as landmark="last". Or give times=.'
        )
    if level == "population" and (landmark is not None or (asked and asked.are_horizons)):
        raise JointModelError(
            "The population's trajectory uses nobody's visits, so it has no landmark. Leave "
            'landmark and horizons out, or use level="subject".'
        )
    known = ids = None
    if level == "subject":
        roster = Roster.read(spec, data, surv_data, time, hazards=associated)
        if asked is not None:
            check_rows(len(roster.ids), len(asked.values), numbers_per_row(spec))
        known = read_known(predictor, roster, landmark, None, marker=True)
        data, ids = data if asked is None else known.visits, known.study.ids
        times = None if asked is None else asked.after(known.until)
    targets = read_targets(spec, data, surv_data, times, time or spec.time_name, ids)
    if known is not None:
        name_extremes(predictor, known.study, hazards=associated)
    return marker_frame(predictor, targets, known, quantile, on_link, None if is_value else chosen)


def predict_effects(
    predictor: Predictor, data: Any, surv_data: Any, landmark: Any, time: str | None
) -> pd.DataFrame:
    frailty = predictor.model.effects.has_frailty
    hazards = predictor.associated or frailty
    roster = Roster.read(predictor.spec, data, surv_data, time, hazards=hazards)
    known = read_known(predictor, roster, landmark, None, marker=True, frailty=frailty)
    name_extremes(predictor, known.study, hazards=hazards)
    return effects_frame(predictor, known)
