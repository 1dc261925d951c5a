"""The arguments baseline=, knots=, transformation= and truncation=, as the tables meet them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jmstats.errors import JointModelWarning
from jmstats.tables.specification import Specification
from tests.tables.studies import read, refused, split, tables

LONG, SURV = tables(300)
DEATH = "Surv(time, status == 1) ~ age"
LATE = "Surv(start, time, status == 1) ~ age"


def axes(surv=SURV, cause=0, **options):
    return read(LONG, surv, **options).spec.structure.baselines[cause].axes


def test_unspecified_baselines_leave_no_trace():
    assert read(LONG, SURV, baseline=["unspecified"] * 2).spec.structure.baselines == ()


@pytest.mark.parametrize(("kind", "count"), [("weibull", 0), ("piecewise", 6), ("spline", 5)])
def test_default_knots_are_quantiles_of_each_causes_events(kind, count):
    for cause in (0, 1):
        (axis,) = axes(SURV.sample(frac=1, random_state=1), cause, baseline=kind)
        events = SURV.time[SURV.status == cause + 1]
        assert_allclose(axis.knots, events.quantile(np.arange(1, count + 1) / (count + 1)))
        assert (axis.first, axis.last, axis.typical) == (0, SURV.time.max(), events.median())


def test_each_stratum_has_its_own_axis_and_fewer_knots():
    surv = SURV.assign(start=SURV.age / 40, site=SURV.site.str.lower().to_numpy()[SURV.id // 3])
    found = axes(surv, baseline="piecewise", surv_formula=f"{LATE} + strata(site)")
    for axis, (site, own) in zip(found, surv.groupby("site"), strict=True):
        assert axis.stratum == f"site={site}"
        assert (axis.first, axis.last) == (own.start.min(), own.time.max())
        assert len(axis.knots) == (own.status == 1).sum() // 10 - 1


def test_tied_quantiles_are_merged():
    surv = SURV.assign(time=np.ceil(SURV.time / 3) * 3)
    assert axes(surv, baseline="piecewise")[0].knots == (6,)
    with pytest.warns(JointModelWarning, match="1 knot in place of 4"):
        assert axes(surv, baseline="piecewise", knots=4)[0].knots == (6,)


@pytest.mark.parametrize(
    "knots", [[7, 5], (5, 7), np.array([5.0, 7.0]), pd.Series([5, 7], [3, 9]), range(5, 8, 2)]
)
def test_given_knots_are_sorted_and_shared(knots):
    baselines = read(LONG, SURV, baseline="spline", knots=knots).spec.structure.baselines
    assert [own.axes[0].knots for own in baselines] == [(5, 7)] * 2


def test_each_cause_may_have_its_own():
    options = {"baseline": ["piecewise", "spline"], "knots": [[5], 0]}
    assert [axes(cause=k, **options)[0].knots for k in (0, 1)] == [(5,), ()]
    mixed = read(LONG, SURV, baseline=["unspecified", "spline"], knots=[5]).spec
    assert [len(own.axes) for own in mixed.structure.baselines] == [0, 1]
    again = Specification.from_dict(mixed.to_dict())
    assert (again.structure, again.request()) == (mixed.structure, mixed.request())


def test_knots_without_events_are_merged_away_and_named():
    surv = SURV.assign(status=SURV.status.mask((SURV.status == 2) & (SURV.time > 7), 0))
    with pytest.warns(JointModelWarning, match="cause 2 leaves out the knot at 20") as caught:
        study = read(LONG, surv, baseline="piecewise", knots=[2, 5, 7, 20])
    assert len(caught) == 1
    assert [own.axes[0].knots for own in study.spec.structure.baselines] == [(5, 7), (5,)]
    assert "the knots at 2, 7, which would leave a piece without events" in study.dropped_notes[1]


def test_an_event_at_a_knot_belongs_to_the_piece_before_whatever_its_rounding():
    times = np.where(SURV.id % 2, 4.3, 8).astype(np.float32)
    (axis,) = axes(SURV.assign(time=times), baseline="piecewise", knots=[4.3])
    assert axis.knots == (float(times.min()),) and axis.knots[0] > 4.3


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"baseline": "weibull-PH-aGH"}, ['baseline="weibull"', 'association="value"']),
        ({"baseline": "weibull-AFT-GH"}, ["Accelerated"]),
        ({"baseline": "Cox-PH-GH"}, ['baseline="unspecified"']),
        ({"baseline": "exponential"}, ["knots=0"]),
        ({"baseline": "wiebull"}, ["Did you mean 'weibull'"]),
        ({"baseline": None}, ["must be one of"]),
        ({"baseline": ["spline"] * 3}, ["3 entries", "2 causes"]),
        ({"knots": 3}, ["has no knots"]),
        ({"baseline": "weibull", "knots": [4]}, ["has no knots"]),
        ({"baseline": ["weibull", "spline"], "knots": [[4], None]}, ["Put None"]),
        ({"baseline": "spline", "knots": [[4], [5], [6]]}, ["3 entries"]),
        *(({"baseline": "spline", "knots": k}, ["list of times"]) for k in (2.5, -1, True, "3")),
        *(({"baseline": "spline", "knots": [k]}, ["finite"]) for k in (np.nan, -1, np.inf)),
        ({"baseline": "spline", "knots": [4, 4]}, ["more than once"]),
        ({"baseline": "spline", "knots": 10**9}, ["limit is 100"]),
        ({"baseline": "spline", "knots": range(10**12)}, ["limit"]),
        ({"baseline": "spline", "surv_formula": f"{DEATH} + strata(id %/% 2)"}, ["limit is 600"]),
        *(({"transformation": r}, ["finite number"]) for r in (-1, np.nan, np.inf, True, "odds")),
        ({"transformation": 1}, ["one cause", "status == 1"]),
        ({"truncation": "populaton"}, ["Did you mean 'population'"]),
        ({"truncation": "population"}, ["no entry times"]),
    ],
)
def test_bad_arguments(options, words):
    refused(words, LONG, SURV, **options)


def test_events_that_cannot_carry_a_baseline():
    surv = SURV.assign(status=SURV.status.mask((SURV.status == 2) & (SURV.sex == "f"), 0))
    by_sex = {"surv_formula": "Surv(time, status) ~ strata(sex)"}
    refused(["no events of cause 2 in the stratum sex=f"], LONG, surv, baseline="weibull", **by_sex)
    read(LONG, surv, baseline=["weibull", "unspecified"], **by_sex)
    coarse = SURV.assign(time=np.ceil(SURV.time / 3) * 3)
    refused(["4 parameters", "distinct time", '"piecewise"'], LONG, coarse, baseline="spline")
    at_zero = SURV.assign(time=SURV.time.mask(SURV.id == 2, 0))
    refused(["1 event of cause 1 at time 0"], LONG, at_zero, baseline="weibull")
    read(LONG[LONG.id != 2], at_zero, baseline="piecewise")


def test_a_transformation_needs_the_hazard_from_time_0():
    options = {"surv_formula": LATE, "transformation": 1}
    assert read(LONG, split(SURV), **options).spec.late_entries == 0
    late = SURV.assign(start=0.5 * (SURV.id < 8))
    refused(["7 subjects entered later", 'truncation="population"'], LONG, late, **options)
    structure = read(LONG, late, truncation="population", **options).spec.structure
    assert (structure.transformation, structure.truncation) == (1, "population")
