"""What a fit predicts for new subjects. A saved fit can do all of it."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import pandas as pd

from jmstats.errors import JointModelError
from jmstats.fitting.options import one_of, random_generator
from jmstats.parallel.workers import count_workers, threads
from jmstats.prediction.doubts import name_extremes
from jmstats.prediction.effects import Known, effects_frame
from jmstats.prediction.inputs import normal_quantile, read_asked_times
from jmstats.prediction.limits import check_rows
from jmstats.prediction.marker_rows import numbers_per_row, read_targets
from jmstats.prediction.markers import marker_frame
from jmstats.prediction.predictor import Predictor
from jmstats.prediction.risk import read_subjects, risk_frame
from jmstats.prediction.roster import Roster
from jmstats.results.estimates import Estimates


class Predictions(Estimates):
    """Predictions from a joint model."""

    def predict_risk(
        self,
        data: Any,
        surv_data: Any = None,
        *,
        landmark: Any,
        times: Any,
        time: str | None = None,
        alpha: float | None = None,
        seed: Any = None,
    ) -> pd.DataFrame:
        """Survival and each cause's cumulative incidence, for subjects event-free at a landmark.

        Nothing after the landmark is used: no visit and no outcome. The exception is start-stop
        rows that begin later, which are followed as a schedule of the covariates. Leave them out
        to hold the covariates at their values at the landmark.

        Parameters
        ----------
        data, surv_data
            The subjects' visits and covariates, as for the fit. They need no outcome columns. A
            subject without visits needs only a row in `surv_data`; `data` may then be None.
        landmark
            A number, or one for each subject: a column's name, a Series or an array.
        times
            Times from the landmark on, on the scale of `Surv()`. Those beyond the fit's last
            follow-up give NaN.
        time
            The column of visit times, if the model does not know it.
        alpha
            Add 1 - alpha intervals, which carry the uncertainty of the parameters and baselines.
        seed
            For the draws behind the intervals.

        Returns
        -------
        A row for each subject and time, with the id, `landmark`, `time`, `survival` and `cif1` to
        `cifK`; with `alpha` also `survival_lower`, `survival_upper`, `cif1_lower` and so on.
        """
        rng, asked = random_generator(seed), read_asked_times(times, self._spec)
        quantile = None if alpha is None else normal_quantile(alpha)
        roster = Roster.read(self._spec, data, surv_data, time)
        numbers = (1 + len(self._spec.causes)) * (4 if alpha is None else 12) + 4
        check_rows(len(roster.ids), len(asked), numbers)
        study, landmarks = read_subjects(self._predictor, roster, landmark, asked)
        with threads(count_workers(None)) as mapper:
            return risk_frame(self._predictor, study, landmarks, asked, quantile, rng, mapper)

    def predict_marker(
        self,
        data: Any,
        surv_data: Any = None,
        *,
        times: Any = None,
        level: str = "subject",
        landmark: Any = None,
        time: str | None = None,
        alpha: float | None = 0.05,
    ) -> pd.DataFrame:
        """The markers' trajectories, on the scale of each formula's response.

        Parameters
        ----------
        data, surv_data, landmark, time
            As in `predict_random_effects`. The population's trajectory needs only the variables
            on the right of the markers' formulas; without an id column each row is a subject.
        times
            Predict every subject at these times. By default, at the rows of `data`, including
            those where the marker is missing.
        level
            `"subject"` for x'β + z'E[b], or `"population"` for x'β.
        alpha
            For 1 - alpha intervals; None leaves them out.

        Returns
        -------
        The columns are the id, `marker` (for a list of markers, one after another), `time`,
        `mean`, `mean_lower` and `mean_upper` for the true mean, and `obs_lower` and `obs_upper`
        for a new measurement.
        """
        spec = self._spec
        one_of("level", level, ("subject", "population"))
        quantile = None if alpha is None else normal_quantile(alpha)
        asked = None if times is None else read_asked_times(times, spec)
        if level == "population" and landmark is not None:
            raise JointModelError(
                "The population's trajectory uses nobody's visits, so it has no landmark. Leave "
                'landmark out, or use level="subject".'
            )
        known = ids = None
        if level == "subject":
            roster = self._roster(data, surv_data, time)
            if asked is not None:
                check_rows(len(roster.ids), len(asked), numbers_per_row(spec))
            known = Known.read(self._predictor, roster, landmark)
            data, ids = data if asked is None else known.visits, known.study.ids
        targets = read_targets(spec, data, surv_data, asked, time or spec.time_name, ids)
        if known is not None:
            name_extremes(self._predictor, known.study, hazards=bool(spec.structure.associations))
        return marker_frame(self._predictor, targets, known, quantile)

    def predict_random_effects(
        self, data: Any, surv_data: Any = None, *, landmark: Any = None, time: str | None = None
    ) -> pd.DataFrame:
        """Each subject's posterior mean of the random effects, indexed by id.

        With a `landmark`, it is given the visits up to and including it, and survival to it.
        Without one, it is given all that the tables hold: every visit, and the outcome if the
        columns of `Surv()` are there, or else survival to the last visit. So the fitted data give
        `random_effects`. The arguments are those of `predict_risk`.
        """
        known = Known.read(self._predictor, self._roster(data, surv_data, time), landmark)
        name_extremes(self._predictor, known.study, hazards=bool(self._spec.structure.associations))
        return effects_frame(self._predictor, known)

    def _roster(self, data: Any, surv_data: Any, time: str | None) -> Roster:
        """Without an association, the markers do not depend on the survival table's columns."""
        linked = bool(self._spec.structure.associations)
        return Roster.read(self._spec, data, surv_data, time, hazards=linked)

    @cached_property
    def _predictor(self) -> Predictor:
        return Predictor(self._spec, self._record)
