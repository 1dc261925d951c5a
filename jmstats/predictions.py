"""What a fit predicts for new subjects. A saved fit can do all of it."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import pandas as pd

from jmstats.data.new_data import read_new_study
from jmstats.errors import JointModelError
from jmstats.estimates import Estimates
from jmstats.options import one_of, random_generator
from jmstats.prediction.effects import Known, effects_frame
from jmstats.prediction.inputs import normal_quantile, read_asked_times
from jmstats.prediction.marker_rows import read_targets
from jmstats.prediction.markers import marker_frame
from jmstats.prediction.predictor import Predictor
from jmstats.prediction.risk import risk_frame
from jmstats.running import count_workers, threads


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

        Nothing after the landmark is used: no visit, no outcome, and no start-stop row that begins
        later. The covariates keep the values that they have at the landmark.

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
        rng = random_generator(seed)
        study = read_new_study(self._spec, data, surv_data, outcomes=False, time=time)
        with threads(count_workers(None)) as mapper:
            return risk_frame(self._predictor, study, landmark, times, alpha, rng, mapper)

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
        known = Known.read(spec, data, surv_data, landmark, time) if level == "subject" else None
        ids = None if known is None else known.study.ids
        targets = read_targets(spec, data, surv_data, asked, time or spec.time_name, ids)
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
        known = Known.read(self._spec, data, surv_data, landmark, time)
        return effects_frame(self._predictor, known)

    @cached_property
    def _predictor(self) -> Predictor:
        return Predictor(self._spec, self._record)
