"""What the summary says, and that every format keeps labels as text."""

import csv
import io
import re
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pytest

from jmstats import JointModelWarning
from jmstats.report.cells import Precision, Report, Table, fixed, probability
from jmstats.report.summary import Summary
from tests.made_up import altered, made_up

LABELS = [
    "<i>",
    "5%&_",
    "a|b",
    "=1+1",
    "*x* `y` [z](w) $1$ #",
    "\\end{tabular} ~^\"'",
    "β ≥ é 中",
    "a very long name " * 8 + "indeed",
]


@pytest.fixture(scope="module")
def res(pbc):
    return made_up(pbc)


@pytest.fixture(scope="module")
def awkward():
    rows = tuple((label, fixed(-1.5, 1)) for label in LABELS * 12)
    facts = tuple(("Fact", label) for label in LABELS)
    return Summary(Report(LABELS[1], facts, (Table(LABELS[3], ("P>|z|",), rows),), tuple(LABELS)))


def test_the_text_holds_every_number(res):
    text = res.summary(alpha=0.1).as_text()
    assert text == str(res.summary(0.1)) == repr(res.summary(0.1))
    assert max(map(len, text.splitlines())) == 80
    assert re.search(r"HR +\[0.05 +0.95\] +per", text)
    rows = {line.split()[0]: line.split()[1:] for line in text.splitlines() if line.strip()}
    ratios = res.hazard_ratios(0.1, per={"Intercept": "sd", "year": "sd"})
    for name, values in res.summary_frame(0.1).iterrows():
        wanted = values.to_numpy()
        if name in ratios.index:
            wanted = [*wanted[:4], *ratios.loc[name]]
        elif not name.startswith("long."):
            wanted = wanted[[0, 1, 4, 5]]
        shown = [float(cell.lstrip("<")) for cell in rows[name][: len(wanted)]]
        np.testing.assert_allclose(shown, wanted, rtol=5e-3, atol=5e-4)


def test_the_text_describes_the_model_and_the_data(pbc):
    long, surv = pbc
    surv = surv.assign(status=surv["status"].map({0: "alive", 1: "transplant", 2: "death"}))
    res = altered(
        made_up((long, surv), ["log(bili) ~ year", "albumin ~\n year"], censor="alive"),
        convergence={"converged": False, "boundary": ("var(albumin.year)",), "notes": ("One.",)},
        covariance={"notes": ("Two.",), "description": "robust, 12 groups"},
        sample={"dropped": ("Dropped 3 subjects: age is missing.",)},
    )
    text = " ".join(str(res.summary()).split())
    for part in [
        "The fit did not converge",
        "Marker 2: albumin ~ year",
        "Time column: year",
        "No. measurements: 3890 (log(bili): 1945, albumin: 1945)",
        "Cause 1: 140 events (44.9%), status death",
        "Censored: 143 subjects (45.8%), status alive",
        "Dropped: 3 subjects: age is missing.",
        "Converged: No",
        "robust, 12 groups",
        "Hazard of cause 2 (status transplant)",
        "[1] One. [2] Two.",
        "do not hold: var(albumin.year)",
    ]:
        assert part in text


@pytest.mark.parametrize(
    "options",
    [
        {"survival": "Surv(years, death) ~ 1", "association": None, "random": "~ 1 | id"},
        {"survival": "Surv(years, status) ~ age + strata(sex)", "association": ["value", "slope"]},
        {"variance_formula": "~ year"},
    ],
)
def test_every_parameter_of_every_model_is_exported_exactly(pbc, options):
    res = made_up(pbc, **options)
    rows = [r for r in csv.reader(io.StringIO(res.summary().as_csv())) if r[0] in res.params]
    assert sorted((r[0], float(r[1])) for r in rows) == sorted(res.params.items())


def test_missing_and_infinite_numbers_are_shown(res):
    size = len(res.params)
    odd = altered(
        res,
        estimates=np.resize([np.inf, 800.0, 0.0, np.nan, -1e300], size),
        covariance={"matrix": np.diag(np.resize([np.nan, 1.0, 0.0], size))},
    )
    assert re.search(r"long.Intercept +inf +nan +nan +nan", str(odd.summary()))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_finite_coefficient_has_no_infinite_or_zero_ratio(res, sign):
    estimates = res.params
    estimates["assoc1.year"] = sign * 2834.56789
    odd = altered(res, estimates=estimates.to_numpy())
    per_unit = odd.summary(per={"year": 1, "Intercept": 1})
    for form in ("text", "html", "latex", "markdown", "csv"):
        text = getattr(per_unit, f"as_{form}")().replace("$", "")
        assert len(re.findall(rf"exp\({sign * 2834}\.\d+\)", text)) == 3
        assert not re.search(r"\binf\b", text) and "longer unit" in " ".join(text.split())
    assert f"exp({sign * 2834.56789})" in odd.summary().as_csv()
    with pytest.warns(JointModelWarning, match="assoc1.year.*conf_int"):
        ratios = odd.hazard_ratios()
    assert ratios.loc["assoc1.year"].isna().all()
    assert ratios.drop("assoc1.year").equals(res.hazard_ratios().drop("assoc1.year"))


def test_a_vanished_variance_has_no_infinite_limit(res):
    estimates = res.params
    estimates["var(year)"] = 1e-12
    odd = altered(res, estimates=estimates.to_numpy(), convergence={"boundary": ("var(year)",)})
    assert not np.isinf(odd.summary_frame()).any(axis=None)
    assert not re.search(r"\binf\b", str(odd.summary()))


@pytest.mark.parametrize(
    ("values", "errors", "texts"),
    [
        ([0.20522, -12.5], [0.1, 1], ["0.2052", "-12.5000"]),
        ([0.20522, -0.00023681], [0.1, 1e-4], ["0.205220", "-0.000237"]),
        ([0.20522, -0.00023681], [0.1, 0.1], ["0.2052", "-0.0002"]),  # the rest is noise
        ([1.23456e-12, 2.0], [1e-13, 1], ["1.235e-12", "2.000e+00"]),
        ([9.8765e15], [1e15], ["9.876e+15"]),
        ([123456.789], [1000], ["123456.8"]),
        ([1.0000123], [2e-6], ["1.0000123"]),
        ([1e9 + 12.3], [1.0], ["1.0000000123e+09"]),
    ],
)
def test_a_column_has_one_precision_that_serves_every_row(values, errors, texts):
    assert list(map(str, Precision.of(values, errors, 4, None).numbers(values))) == texts


def test_no_p_value_is_shown_as_zero():
    assert [str(probability(p)) for p in (0.04996, 3e-40, 0.0)] == ["0.0500", "<0.0001", "<0.0001"]


def test_text_cuts_no_name_and_drives_no_terminal(awkward):
    text = awkward.as_text()
    assert max(map(len, text.splitlines())) <= 80
    assert all(f"{label} -1.5" in " ".join(text.split()) for label in LABELS)
    assert "a\\nb\\x1b[2J" in Summary(Report("a\nb\x1b[2J")).as_text()


def test_html_keeps_labels_as_text(awkward):
    root = ElementTree.fromstring(awkward._repr_html_())
    assert [item.text for item in root.iter("li")] == LABELS
    assert [row[0].text for row in root.find("table[2]/tbody")][2:10] == LABELS
    assert root.find(".//i") is None


def test_markdown_keeps_labels_as_text(awkward):
    rows = [line for line in awkward.as_markdown().splitlines() if line.startswith("|")]
    cells = [re.split(r"(?<!\\)\|", row)[1:-1] for row in rows]
    assert {len(row) for row in cells} == {2}
    assert [row[0].strip() for row in cells[2:7]] == [
        "&lt;i&gt;",
        r"5%&amp;\_",
        r"a\|b",
        "=1+1",
        r"\*x\* \`y\` [z]\(w) \$1\$ \#",
    ]


def test_csv_holds_no_formula(awkward):
    rows = list(csv.reader(io.StringIO(awkward.as_csv())))
    assert {len(row) for row in rows} == {2}
    assert ["'=1+1", "-1.5"] in rows
    assert [LABELS[5], "-1.5"] in rows
    assert not any(cell.startswith("=") for row in rows for cell in row)


def test_latex_escapes_labels(awkward):
    source = awkward.as_latex()
    for escaped in [r"\textless{}i\textgreater{}", r"5\%\&\_", r"a\textbar{}b", r"$\beta$"]:
        assert f"\\raggedright {escaped} " in source
    assert (
        re.findall(r"\\begin{(\w+)", source) == re.findall(r"\\end{(\w+)", source) == ["longtable"]
    )


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize("preamble", ["", r"\usepackage{longtable}"])
def test_latex_fits_the_page_with_or_without_a_package(pbc, res, awkward, preamble, tmp_path):
    large = made_up(pbc, ["log(bili) ~ ns(year, 3) * sex", "albumin ~ year"], baseline="weibull")
    parts = [res.summary(), res.summary(blocks="hazards"), large.summary(), awkward]
    parts.append(res.wald_test("sigma2").summary())
    body = "".join(part.as_latex() for part in parts)
    document = rf"\documentclass{{article}}{preamble}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "a.tex").write_text(document, encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "-draftmode", "a.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, errors="replace")
    assert run.returncode == 0, run.stdout[-2000:]
    assert "Overfull" not in run.stdout
