"""What the user may choose of a table: the units of the ratios, digits, blocks and labels."""

import csv
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jmstats as jm
from tests import event_fits
from tests.made_up import altered, made_up

LABELS = {
    "age": "Age (years)",
    "sex=m": "Men",
    1: "Transplant",
    2: "Death",
    "log(bili)": "Bilirubin",
}


def fit(pbc, hazard="age + sex", marker="log(bili) ~ year + sex", **options):
    formulas = marker, f"Surv(years, status) ~ {hazard}", "~ year | id"
    return jm.JointModel.from_formula(*formulas, *pbc, **options).fit()


@pytest.fixture(scope="module")
def res(pbc):
    return fit(pbc)


def row(summary, label):
    line = next(line for line in str(summary).splitlines() if line.startswith(f"{label}  "))
    return line.removeprefix(label).split()


def test_ratios_per_sd_are_those_of_standardised_variables(res, pbc):
    ratios = res.hazard_ratios(per="sd")
    assert list(ratios) == list(res.hazard_ratios())
    standard = fit(pbc, "scale(age) + sex").hazard_ratios()
    assert_allclose(ratios.iloc[:4], standard.iloc[:4], rtol=2e-3)
    sd = np.sqrt(res.params["var(year)"])
    assert_allclose(ratios.loc["assoc2.year"], res.hazard_ratios().loc["assoc2.year"] ** sd)
    assert ratios.attrs["per"]["assoc2.year"] == pytest.approx(sd)


def test_ratios_per_sd_have_no_unit(pbc):
    first, second = (
        fit(pbc, hazard, marker, association="value + slope").hazard_ratios(per="sd")
        for hazard, marker in [
            ("age + trt", "log(bili) ~ year"),
            ("I(12 * age) + trt", "log10(bili) ~ year"),
        ]
    )
    assert_allclose(first, second, rtol=5e-3)


def test_a_dict_rescales_as_the_formula_would(pbc):
    ratios = fit(pbc, "age * trt").hazard_ratios(per={"age": 10})
    assert_allclose(ratios, fit(pbc, "I(age / 10) * trt").hazard_ratios(), rtol=5e-3)


def test_a_fall_swaps_the_limits_and_a_whole_name_is_one_row(res):
    plain, found = res.hazard_ratios(), res.hazard_ratios(per={"cause2.age": -5})
    assert_allclose(found.loc["cause2.age"], plain.loc["cause2.age"].iloc[[0, 2, 1]] ** -5)
    assert found.drop("cause2.age").equals(plain.drop("cause2.age"))


def test_a_saved_fit_keeps_the_sds_and_an_older_one_says_that_it_has_none(res, tmp_path):
    res.save(tmp_path / "fit")
    assert jm.load(tmp_path / "fit").hazard_ratios(per="sd").equals(res.hazard_ratios(per="sd"))
    older = altered(res, sample={"covariate_sds": None})
    with pytest.raises(jm.JointModelError, match=r"does not hold .* of age"):
        older.hazard_ratios(per="sd")
    assert str(older.summary()) == str(res.summary())


def test_a_curve_has_no_single_ratio(pbc):
    with pytest.warns(jm.JointModelWarning, match="only a part of its effect"):
        made_up(pbc, survival="Surv(years, death) ~ age + I(age^2)").hazard_ratios(per={"age": 10})


def test_the_summary_shows_random_effects_per_sd_and_says_so(res):
    cells = row(res.summary(), "assoc2.year")
    assert cells[-1] == "SD" and float(cells[0]) == pytest.approx(res.params["assoc2.year"], 1e-4)
    wanted = res.hazard_ratios(per="sd").loc["assoc2.year"]
    assert_allclose(np.array(cells[4:7], float), wanted, atol=5e-4)
    assert row(res.summary(per={"age": 10}), "cause2.age")[-1] == "10"
    assert "one standard deviation" in " ".join(str(res.summary()).split())


def test_variances_are_shown_as_lme4_shows_them(res):
    summary, sds = res.summary(blocks="variances"), np.sqrt(np.diag(res.cov_re))
    assert "P>|z|" not in str(summary)
    shown = [row(summary, name)[-1] for name in res.params.index[-4:]]
    wanted = [res.params["sigma2"] ** 0.5, *sds, res.cov_re.iloc[0, 1] / sds.prod()]
    assert_allclose(np.array(shown, float), wanted, atol=5e-4)
    assert res.summary_frame().shape[1] == 6 and res.summary_frame().notna().all(axis=None)


@pytest.mark.parametrize("digits", [0, 2, 9])
def test_digits(res, digits):
    summary = res.summary(digits=digits, blocks="markers")
    assert row(summary, "long.year")[0] == f"{res.params['long.year']:.{digits}f}"
    assert max(map(len, str(res.summary(digits=digits)).splitlines())) <= 80


@pytest.mark.parametrize("name", event_fits.MODELS)
def test_every_model_fits_80_columns_with_one_precision_a_column(name):
    summary = event_fits.fitted(name).summary()
    assert max(map(len, str(summary).splitlines())) <= 80
    for table in summary._report.tables:
        for column in list(zip(*table.rows, strict=True))[1:]:
            assert len({len(m[1]) for c in column if (m := re.search(r"\.(\d+)", str(c)))}) <= 1


def test_blocks_choose_the_tables_but_hide_no_warning(res):
    text = str(altered(res, convergence={"converged": False}).summary(blocks=["hazards", "data"]))
    assert "cause1.age" in text and "No. subjects" in text and "did not converge" in text
    assert not any(word in text for word in ("long.year", "var(", "AIC", "Survival"))


@pytest.mark.parametrize("form", ["text", "html", "latex", "markdown", "csv"])
def test_labels_reach_every_format(res, form):
    text = getattr(res.summary(labels=LABELS, blocks=["markers", "hazards"]), f"as_{form}")()
    assert all(label in text for label in LABELS.values()) and "cause1" not in text


def test_a_cause_is_labelled_by_its_status_and_not_by_its_place(pbc):
    long, surv = pbc
    res = made_up((long, surv.assign(status=surv.status.map({0: 0, 1: 2, 2: 3}))))
    rows = csv.reader(res.summary(labels={2: "Transplant", 3: "Death"}).as_csv().splitlines())
    facts = {own[0]: own[1] for own in rows}
    assert facts["Cause 1"].startswith("Transplant, 29") and facts["Cause 2"].startswith(
        "Death, 140"
    )


def test_a_label_that_fits_nothing_is_named(res):
    with pytest.warns(jm.JointModelWarning, match="'agee'.*age"):
        res.summary(labels={"agee": "Age"})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"per": 10}, "per cannot be 10"),
        ({"per": {"age": 0}}, "cannot have 0"),
        ({"per": {"aeg": 10}}, "no hazard has"),
        ({"digits": -1}, "digits"),
        ({"digits": 99}, "at most 15"),
        ({"blocks": "hazard"}, "hazards"),
        ({"blocks": []}, "blocks"),
        ({"labels": ["Age"]}, "dict of texts"),
    ],
)
def test_bad_choices(res, options, message):
    with pytest.raises(jm.JointModelError, match=message):
        res.summary(**options)
