"""`simulate`, and the two tables that it returns."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jmstats.cohort.rows import Occasions, is_first
from jmstats.cohort.times import is_after
from jmstats.common import limits
from jmstats.common.arguments import one_of, random_generator, whole_number
from jmstats.common.arrays import Floats, Ints
from jmstats.simulation.baselines import kinds_and_rates
from jmstats.simulation.design import POWERS_OF_TIME, Design
from jmstats.simulation.markers import Measured
from jmstats.simulation.subjects import Outcomes, Subjects, draw_entrants, draw_outcomes
from jmstats.simulation.truth import Truth, reported_params, true_values
from jmstats.tables.event_options import EventOptions

_PILOT = 1000  # subjects


class Simulation(tuple[pd.DataFrame, pd.DataFrame]):
    """The pair `long, surv` that `simulate` drew, with the truth behind it.

    Attributes
    ----------
    params
        The true values, named and ordered as a fit's `params`.
    formulas
        The keyword arguments of `JointModel.from_formula` that fit the true model.
    random_effects
        Each subject's true random effects, indexed by id.
    baseline
        The constant baseline hazards, a row for each stratum and a column for each cause. NaN for a
        parametric baseline, whose values are in `params`.
    """

    params: pd.Series
    formulas: dict[str, Any]
    random_effects: pd.DataFrame
    baseline: pd.DataFrame


def simulate(
    n: int,
    *,
    params: Mapping[str, float] | pd.Series | None = None,
    baseline: ArrayLike | str | Sequence[str | float] | None = None,
    knots: int | Sequence[Any] | None = None,
    transformation: float = 0.0,
    causes: int | None = None,
    markers: int | None = None,
    family: str | Sequence[str] = "gaussian",
    random_effects: int = 2,
    uncorrelated: bool = False,
    independent_markers: bool = False,
    association: str | Sequence[str] | Mapping[str, Any] | None = "shared",
    tt: str | None = None,
    dose: bool = False,
    variance_model: bool = False,
    error_df: float | None = None,
    trials: int = 1,
    grades: int = 4,
    detection_limits: tuple[float | None, float | None] = (None, None),
    strata: int = 1,
    time_varying: bool = False,
    max_entry: float = 0.0,
    normal_among: str = "entrants",
    truncation: str = "entrants",
    interval_censored: bool = False,
    recurrent: int | None = None,
    visit_spacing: float = 1.0,
    follow_up: float = 5.0,
    censor_mean: float | None = 20.0,
    seed: int | Sequence[int] | np.random.SeedSequence | np.random.Generator | None = None,
) -> Simulation:
    """Draw n subjects from a joint model, by default that of Li et al. (2022), section 3.

    To draw from a model that was fitted, use its own `simulate`.

    Parameters
    ----------
    n
        The number of subjects.
    params
        True values to change, under the names of a fit, such as `{"assoc1.t": 0}`.
    baseline
        Each cause's constant baseline hazard. Stratum s has s times these, unless a row is given
        for each stratum. Or "weibull", "piecewise" or "spline", whose values are in `params`; or a
        list with a name or a rate for each cause.
    knots
        The interior knots of a piecewise or spline baseline, or their number (by default 3, evenly
        spaced); or a list of those for each cause.
    transformation
        ρ, as in `JointModel.from_formula`; 1 gives proportional odds.
    causes
        The number of competing causes. None: 2, or 1 with a transformation or intervals.
    markers
        The number of markers. Several are named `y1`, `y2`, ... None: one for each family.
    family
        That of all the markers, or a list with one for each, as in `from_formula`.
    random_effects
        1, 2 or 3 for each marker: on the intercept, `t` and `I(t^2)`.
    uncorrelated
        Make all the random effects uncorrelated, as `||` does.
    independent_markers
        Make those of different markers uncorrelated.
    association
        How the markers enter the hazards, as in `JointModel.from_formula`. Its products may have
        `x1`, `x2` and functions of `t`.
    tt
        Effects that change with time, as inside a fit's `tt()`, such as `"x2:log1p(t)"`.
    dose
        Add `locf(dose)` to the markers. It turns from 0 to 1 at a random visit.
    variance_model
        Let the log residual variance depend on `t`, `x2` and a random effect.
    error_df
        Draw errors from a t distribution, scaled to keep their variance. None: normal.
    trials
        Of each binomial measurement. If several, `y` counts the successes among `trials`.
    grades
        The number that an ordinal marker has. They are 1, 2, ...
    detection_limits
        The lower and the upper, or None. A normal, Student or gamma value beyond one is recorded as
        that limit.
    strata
        The number of equally likely strata, in the column `stratum`.
    time_varying
        Add `x3`, which turns from 0 to 1 at a uniform time within `follow_up`. `surv` then has
        start-stop rows, from `entry` to `time`.
    max_entry
        Delay `entry` to a uniform time up to this. Visits start at entry, and `t` is on the scale
        of `entry` and `time`.
    normal_among
        With delayed entry, where the random effects are normal: among the "entrants", as a fit
        assumes by default, or in the "population" at time 0, of which only those still free of
        events enter. It leaves `formulas` alone.
    truncation
        "population" draws as `normal_among` does, and puts that in `formulas` too.
    interval_censored
        See an event only at the next visit, or at the end of follow-up. `surv` then has `left` and
        `right` in place of `time` and `status`.
    recurrent
        The cause, from 1, that may recur. It shares a frailty with the other causes, and `surv` has
        start-stop rows, from `entry` to `time`.
    visit_spacing
        The time between visits.
    follow_up
        The longest time that a subject is followed.
    censor_mean
        The mean of the exponential time from entry to dropout. None: no dropout.
    seed
        Whatever `numpy.random.default_rng` takes.

    Returns
    -------
    Simulation
        It unpacks as `long, surv`, with the columns `id, t, y, x2` and `id, time, status, x1, x2`.
        Its `params` are the true values, and its `formulas` fit them.

    Examples
    --------
    >>> import jmstats as jm
    >>> long, surv = sim = jm.simulate(1000, seed=1)
    >>> res = jm.JointModel.from_formula(**sim.formulas, data=long, surv_data=surv).fit()
    >>> bool((abs(res.params - sim.params) < 3 * res.bse).all())
    True
    """
    n = whole_number("n", n, 1)
    kinds, rates = kinds_and_rates(baseline)
    events = EventOptions.of(kinds, knots, transformation, truncation)
    if causes is None:
        causes = 1 if events.transformation or interval_censored in (True,) else 2
    if markers is None:
        markers = len(family) if isinstance(family, list | tuple) else 1
    design = Design(
        causes=whole_number("causes", causes, 1),
        markers=whole_number("markers", markers, 1),
        measured=Measured.of(family, trials, grades, detection_limits),
        random_effects=whole_number("random_effects", random_effects, 1),
        association=association,
        tt=tt,
        uncorrelated=uncorrelated,
        independent_markers=independent_markers,
        dose=dose,
        variance_model=variance_model,
        strata=whole_number("strata", strata, 1),
        time_varying=time_varying,
        max_entry=max_entry,
        normal_among=one_of("normal_among", normal_among, ("entrants", "population")),
        visit_spacing=visit_spacing,
        follow_up=follow_up,
        censor_mean=math.inf if censor_mean is None else censor_mean,
        error_df=math.inf if error_df is None else error_df,
        events=events,
        interval_censored=interval_censored,
        recurrent=None if recurrent is None else whole_number("recurrent", recurrent, 1),
    )
    truth = true_values(design, params, rates)
    rng = random_generator(seed)
    _check_room(n, design, truth)
    people = draw_entrants(n, design, truth, rng)
    outcomes = draw_outcomes(people, design, truth, rng)
    result = Simulation(
        (_visits(people, outcomes, design, truth, rng), _survival(people, outcomes, design))
    )
    result.params = reported_params(design, truth, people.stratum, outcomes.last_seen)
    result.formulas = design.formulas()
    result.random_effects = pd.DataFrame(
        people.effects.T,
        index=pd.RangeIndex(1, n + 1, name="id"),
        columns=list(design.model.effects.labels),
        copy=False,
    )
    result.baseline = pd.DataFrame(
        np.column_stack([own.rates for own in truth.baselines]),
        index=pd.RangeIndex(1, design.strata + 1, name="stratum"),
        columns=pd.RangeIndex(1, design.causes + 1, name="cause"),
    )
    return result


def _check_room(n: int, design: Design, truth: Truth) -> None:
    """Refuse a cohort that memory cannot hold, or that nobody enters, before it is drawn."""
    _check_tables(n, n, design)
    most = n * (design.follow_up / design.visit_spacing + 1)
    may_overflow = 8 * _numbers(n, most, design) > limits.max_bytes()
    if n > _PILOT and (may_overflow or design.selects_entrants):
        # Events and dropout may leave far fewer visits. The user's generator is not disturbed.
        rng = np.random.default_rng(0)
        people = draw_entrants(_PILOT, design, truth, rng)
        followed = float(np.mean(draw_outcomes(people, design, truth, rng).time - people.entry))
        _check_tables(n, n * (followed / design.visit_spacing + 0.5), design)


def _numbers(n: int, visits: float, design: Design) -> float:
    """About how many numbers are held at once."""
    each = 10 + 3 * design.causes + design.markers * design.random_effects
    return int(n) * each + visits * (7 + design.markers)


def _check_tables(n: int, visits: float, design: Design) -> None:
    limits.check_memory(
        _numbers(n, min(visits, 10**18), design),
        f"{limits.spelt(n)} subjects with {limits.spelt(visits)} visits or more",
        "Lower n or follow_up, or raise visit_spacing. For a larger cohort, simulate it in parts.",
    )


def _visits(
    people: Subjects, outcomes: Outcomes, design: Design, truth: Truth, rng: np.random.Generator
) -> pd.DataFrame:
    """Measure every marker on schedule, from entry up to and including the end of follow-up."""
    spans = outcomes.time - people.entry
    _check_tables(len(spans), float(spans.sum()) / design.visit_spacing, design)
    # The margin keeps a visit that falls on the last day but for rounding.
    counts = (spans / design.visit_spacing + 1e-12).astype(np.int64) + 1
    subject = np.repeat(np.arange(len(counts)), counts)
    t = (np.arange(len(subject)) - (np.cumsum(counts) - counts)[subject]) * design.visit_spacing
    t = np.minimum(t + people.entry[subject], outcomes.time[subject])
    x2 = people.x2[subject]

    model, effects = design.model, people.effects.take(subject, axis=1)
    terms = dict(zip(POWERS_OF_TIME, (np.ones(len(t)), t, t**2), strict=True), x2=x2)
    columns: dict[str, Any] = {"id": subject + 1, "t": t}
    if outcomes.dosed is not None:
        terms["locf(dose)"] = columns["dose"] = 1 * ~is_after(outcomes.dosed[subject], t)
    for m, (response, family) in enumerate(zip(design.responses, model.families, strict=True)):
        x, z, *own = (np.array([terms[a] for a in d.labels]) for d in family.marker.designs)
        beside = own[0] if own else design.measured.known(family.marker)
        eta, extra = model.marker_law(truth.values, m, Occasions(x, z, beside), effects)
        if math.isinf(df := design.error_df):
            columns[response] = design.measured.recorded(family, family.draw(eta, extra, rng))
        else:
            sd = np.sqrt(family.variance(eta, extra) * (1 - 2 / df))
            columns[response] = eta + rng.standard_t(df, len(t)) * sd
    if design.measured.trials > 1:
        columns["trials"] = np.full(len(t), design.measured.trials)
    return pd.DataFrame({**columns, "x2": x2}, copy=False)


def _survival(people: Subjects, outcomes: Outcomes, design: Design) -> pd.DataFrame:
    """Give a row for each subject, and one more for each recurrence and each change of x3."""
    subject, time, status = np.arange(len(people.entry)), outcomes.time, outcomes.status
    cuts: list[tuple[Ints, Floats, Ints]] = []
    if outcomes.switch is not None:
        split = np.flatnonzero(outcomes.switch < time)
        cuts.append((split, outcomes.switch[split], np.zeros_like(split)))
    if outcomes.recurrences is not None:
        owners, times = outcomes.recurrences
        cuts.append((owners, times, np.full(len(owners), design.recurrent)))
    if cuts:
        cuts.append((subject, time, status))
        subject, time, status = map(np.concatenate, zip(*cuts, strict=True))
        order = np.lexsort((time, subject))
        subject, time, status = subject[order], time[order], status[order]

    columns: dict[str, Any] = {"id": subject + 1}
    if design.has_entry:
        columns["entry"] = np.where(is_first(subject), people.entry[subject], np.roll(time, 1))
    if outcomes.right is None:
        columns.update(time=time, status=status)
    else:
        columns.update(left=time, right=outcomes.right)
    columns.update(x1=people.x1[subject], x2=people.x2[subject])
    if outcomes.switch is not None:
        columns["x3"] = (time > outcomes.switch[subject]).astype(np.int64)
    if design.strata > 1:
        columns["stratum"] = people.stratum[subject] + 1
    return pd.DataFrame(columns, copy=False)
