"""Model matrices against R's, on the fitted rows and on new ones."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jmstats.formula import Design, Scope, parse_variance

ANSWERS = json.loads((Path(__file__).parent / "fixtures/model_matrices.json").read_text("utf-8"))


def table(columns):
    frame = pd.DataFrame(columns)
    frame["maybe"] = frame["maybe"].astype("boolean")
    frame["cat"] = pd.Categorical(frame["cat"], ["low", "mid", "high"])
    frame["ord"] = pd.Categorical(frame["ord"], ["none", "mild", "bad"], ordered=True)
    return frame


DATA, NEW = table(ANSWERS["data"]), table(ANSWERS["new"])


def assert_matches(matrix, answer):
    complete = ~np.isnan(matrix).any(axis=0)
    assert "".join(str(int(c)) for c in complete) == answer["complete"]
    weights = np.cos(np.arange(1, len(complete) + 1))
    sums = matrix[:, complete] @ weights[complete]
    np.testing.assert_allclose(sums, answer["sums"], rtol=1e-10, atol=1e-11)


def saved_and_loaded(design):
    return Design.from_dict(json.loads(json.dumps(design.to_dict(), allow_nan=False)))


@pytest.mark.filterwarnings("ignore:.*is undefined on", "ignore:.*differ only in case")
@pytest.mark.parametrize("case", ANSWERS["cases"], ids=lambda case: case["rhs"])
def test_model_matrix_is_rs(case):
    design, matrix = Design.fit(case["rhs"], DATA, Scope(None))
    assert matrix.dtype == np.float64 and matrix.flags.c_contiguous
    assert len(design.labels) == len(design.terms) == len(case["columns"])
    assert_matches(matrix, case["fitted"])

    loaded, untrusted = saved_and_loaded(design), Scope(None, trusted=False)
    assert loaded == design
    if "new" in case:
        assert_matches(loaded.matrix(NEW, untrusted), case["new"])
    # A row's values must not depend on which other rows come with it.
    for rows in ([7], [11, 2], []):
        alone = loaded.matrix(DATA.iloc[rows].reset_index(drop=True), untrusted)
        np.testing.assert_allclose(alone, matrix[:, rows], rtol=1e-13, atol=1e-15)


@pytest.mark.filterwarnings("ignore:.*is undefined on", "ignore:.*differ only in case")
def test_levels_are_named_as_in_r():
    checked = 0
    for case in ANSWERS["cases"]:
        if re.fullmatch(r"name|(cut|factor|interaction|ordered|relevel)\(.*\)", case["rhs"]):
            design, _ = Design.fit(case["rhs"], DATA, Scope(None))
            for ours, theirs in zip(design.labels[1:], case["columns"][1:], strict=True):
                level = ours.removeprefix(case["rhs"])[1:-1].removeprefix("T.")
                assert theirs.endswith(level.replace("True", "TRUE").replace("False", "FALSE"))
                checked += 1
    assert checked > 80


def test_reference_formulas(shared):
    answers = json.loads((shared / "reference/r_formulas.json").read_text())
    data, new = pd.DataFrame(answers["data"]), pd.DataFrame(answers["new_data"])
    for case in answers["cases"]:
        design, matrix = Design.fit(parse_variance(case["formula"]), data, Scope(None))
        np.testing.assert_allclose(matrix.T, case["matrix"], rtol=1e-8, atol=1e-10)
        on_new = design.matrix(new, Scope(None))
        np.testing.assert_allclose(on_new.T, case["new_matrix"], rtol=1e-8, atol=1e-10)
