"""What counts as the same label, what as a doubtful one, and the order of levels."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jmstats.errors import JointModelError, JointModelWarning
from jmstats.formula import Design, Scope
from jmstats.formula.collation import collation_key
from jmstats.formula.labels import alike, cleaned, difference, missing_codes

SCOPE = Scope(None)
SAME = [
    ("stage I", "stage\xa0I"),
    ("stage I", "stage  I"),
    ("stage I", "stage\nI"),
    ("dead", "\ufeffdead"),
    ("dead", "dead \u200b"),
    ("transplant", "trans\xadplant"),
    ("Zürich", "Zu\u0308rich"),
    ("P12", "Ｐ１２"),
    ("18-39", "18–39"),
    ("Crohn's", "Crohn’s"),
    ("dead", "b'dead  '"),
    ("0", "5.397605346934028e-79"),
]
ALIKE = [
    ("dead", "Dead", "case"),
    ("STRASSE", "Straße", "case"),
    ("stage I", "stageI", "spaces"),
    ("18-39", "18 - 39", "spaces"),
    ("dead", "dead.", "punctuation"),
    ("dead", '"dead"', "punctuation"),
    ("dead", "dead*", "punctuation"),
    ("dead", "'Dead',", "case and punctuation"),
    ("non-smoker", "non smoker", "punctuation"),
    ("P12", "P-12", "punctuation"),
    ("12", "012", "leading zeros"),
    ("P1-2", "P01-002", "leading zeros"),
    ("0", "00", "leading zeros"),
    ("1", "1.0", "how a number is written"),
    ("1.5", "1,5", "punctuation"),
    ("Zürich", "Zurich", "spelling"),
    ("≥65", ">=65", "punctuation"),
    ("A", "А", "spelling"),
]
DIFFERENT = [
    ["A+", "A-", "A", "A*", "AB+"],
    ["<50", ">50", "50", "50+", "<=50", "5"],
    ["1.5", "15", "1-5", "1/5", "1.05", "105", ".15"],
    ["-1", "1", "10", "100", "1,000", "0", "0.1"],
    ["day -1", "day 1"],
    ["1-12", "11-2", "112"],
    ["ER+/PR-", "ER-/PR+", "ER-/PR-"],
    ["(1,5]", "[1,5)"],
    ["-", "+", "++", "+/-"],
    ["none", "None yet", "unknown", "ND", "nat"],
]


def column(*labels, dtype=None):
    return pd.DataFrame({"x": pd.Series(labels * 2, dtype=dtype), "z": np.arange(2 * len(labels))})


def fit(rhs, frame):
    return Design.fit(rhs, frame, SCOPE)


def test_text_sorts_as_in_r():
    words = (Path(__file__).parent / "fixtures/collation.txt").read_text("utf-8").splitlines()
    assert len(words) > 1000
    assert sorted(sorted(words), key=collation_key) == words


@pytest.mark.parametrize("dtype", [object, "category"])
@pytest.mark.parametrize(("plain", "odd"), SAME)
def test_labels_that_are_the_same_give_the_clean_result(plain, odd, dtype):
    assert cleaned([odd, plain]) == cleaned([plain, odd]) == [plain, plain]
    rhs = f'x + I(x == "{plain}") + relevel(factor(x), "{plain}") + interaction(x, z > 2)'
    clean = column(plain, plain, "zz", "zzz", "zzzz", dtype=dtype)
    dirty = column(odd, plain, "zz", "zzz", "zzzz", dtype=dtype)
    design, matrix = fit(rhs, clean)
    assert fit(rhs, dirty)[0].labels == design.labels
    assert_array_equal(fit(rhs, dirty)[1], matrix)
    assert_array_equal(design.matrix(dirty[:1], SCOPE), matrix[:, :1])


def test_a_lone_spelling_keeps_its_typography_and_a_hidden_blank_is_missing():
    design, matrix = fit("x + I(x == '18-39')", column("0–17", "18–39", "\u200b"))
    assert design.labels[1] == "x[T.18–39]"
    assert_array_equal(matrix[1:, :3], [[0, 1, np.nan]] * 2)


@pytest.mark.parametrize(("first", "second", "how"), ALIKE)
def test_labels_that_are_alike(first, second, how):
    for ids in (False, True):
        assert alike([first, "other", second], ids) == [[first, second]]
    assert difference([first, second]) == f"only in {how}"


@pytest.mark.parametrize("labels", DIFFERENT)
def test_labels_that_differ_stay_apart_in_silence(labels):
    design, _ = fit(f"factor(x) + I(x == '{labels[1]}')", column(*labels))
    assert len(design.labels) == len(labels) + 1


def test_codes_for_missing():
    codes = [
        ".",
        "NA",
        "n/a",
        "N.A.",
        "-",
        ".a",
        ".Z",
        "NULL",
        "#N/A",
        "#DIV/0!",
        "\\N",
        '"NA"',
        "''",
    ]
    assert missing_codes(["a", *codes, ".5", "a."]) == codes


TERMS = [
    "x",
    "factor(x)",
    "as.factor(x):z",
    "C(x, contr.sum)",
    "ordered(x)",
    "as.ordered(factor(x))",
    "relevel(factor(x), ref = 'b')",
    "factor(x, labels = 'L')",
    "interaction(x, z > 2)",
    "hashed(x, 1000)",
    "ifelse(z >= 0, x, 'c')",
    "as.numeric(factor(x))",
    "I(ordered(x) > 'a')",
    "I(x == 'b')",
    "I('b' != x)",
    "I(x %in% c('b', 'c'))",
    "np.isin(x, ['b', 'c'])",
    "ifelse(x == 'b', 'B', 'N/A ')",
]


@pytest.mark.parametrize("stray", ["B", "b.", "N/A"])
@pytest.mark.parametrize("rhs", TERMS)
def test_a_stray_label_is_named_in_any_term(rhs, stray):
    with pytest.warns(JointModelWarning) as said:
        fit(rhs, column("a", "b", "c", stray))
    assert f"'{stray}'" in str(said[0].message) and "`x`" in str(said[0].message)


@pytest.mark.parametrize(
    "rhs",
    [
        "tolower(x)",
        "I(tolower(x) == 'b')",
        "I(x == 'a')",
        "I(x %in% c('b', 'B'))",
        "I(x == 'b' | x == 'B')",
        "factor(x, levels = c('a', 'b', 'B'))",
        "relevel(factor(x, levels = c('a', 'b', 'B')), 'B')",
        "I(factor(x, levels = c('a', 'b', 'B')) == 'b')",
    ],
)
def test_spellings_that_are_provided_for_get_no_warning(rhs):
    assert not np.isnan(fit(rhs, column("a", "b", "B"))[1]).any()


def test_a_code_that_is_provided_for_gets_no_warning():
    frame = column("a", "b", ".")
    assert_array_equal(fit("ifelse(x == '.', NA, x == 'b')", frame)[1][1, :3], [0, 1, np.nan])
    assert_array_equal(fit("I(is.na(x) | x == '.')", frame)[1][1, :3], [0, 0, 1])
    assert len(fit("ifelse(is.na(x), 'missing', x)", column("a", "b", None))[0].labels) == 3


@pytest.mark.parametrize(
    ("rhs", "stray"),
    [
        ("is.na(x)", "NA"),
        ("I(x %in% c('a', 'absent'))", "."),
        ("I(x != 'a')", "-99"),
        ("x", "999"),
        ("factor(x, levels = c('b', 'c'))", "B"),
    ],
)
def test_a_stray_label_is_named_beside_other_gaps(rhs, stray):
    with pytest.warns(JointModelWarning) as said:
        fit(rhs, column("a", "b", "c", None, stray))
    assert any(
        f"has '{stray}'" in str(w.message) or f"'{stray}' differs" in str(w.message) for w in said
    )


def test_a_number_and_its_text_are_one_level_of_a_categorical():
    assert_array_equal(fit("x", column(1, "1", 2, dtype="category"))[1][1, :3], [0, 0, 1])


@pytest.mark.parametrize("code", [99, -9])
def test_a_far_code_among_small_ones_is_named(code):
    with pytest.warns(JointModelWarning, match=f"'{code}' as a level"):
        fit("factor(x)", column(1, 2, 3, code))
    assert len(fit("factor(x)", column(*range(1, 100)))[0].labels) == 99


def test_numbers_compared_with_text():
    frame = column(0, 1, 2)
    assert_array_equal(fit("I(x == '1')", frame)[1][1], frame.x == 1)
    with pytest.warns(JointModelWarning, match="no row has '01'. Did you mean '1'"):
        fit("I(x %in% c('01', '2'))", frame)
    with pytest.warns(JointModelWarning, match="'1.0', which does not count as '1'"):
        fit("I(x == '1')", column("0", "1", "1.0"))


def test_two_columns_compared():
    frame = column("a", "b").assign(w=["a", "B", "c", "c"])
    with pytest.warns(JointModelWarning, match="'[bB]', which does not count as '[bB]'"):
        fit("I(x == w)", frame)


@pytest.mark.parametrize(("new", "words"), [("B", "differs from 'b'"), (".", "replace it by NaN")])
def test_a_stray_label_in_new_data_is_named(new, words):
    frame = column("a", "b")
    for rhs in ("x", "factor(x)", "relevel(factor(x), 'b')"):
        with pytest.raises(JointModelError, match=f"did not see: '{new}'.*{words}"):
            fit(rhs, frame)[0].matrix(column(new), SCOPE)
    design, _ = fit("I(x == 'b')", frame)
    with pytest.warns(JointModelWarning, match=f"`x` has '{new}'"):
        design.matrix(column(new), SCOPE)
    assert not design.matrix(column("c"), SCOPE)[1].any()


def test_a_comparison_warns_once_of_the_fitted_rows():
    frame = column("a", "b", "B")
    with pytest.warns(JointModelWarning, match="'B'"):
        design, matrix = fit("I(x == 'b')", frame)
    assert_array_equal(Design.from_dict(design.to_dict()).matrix(frame, SCOPE), matrix)


def test_a_misspelt_reference_is_named():
    with pytest.raises(JointModelError, match="'Placebo' differs from 'placebo' only in case"):
        fit("relevel(factor(x), 'Placebo')", column("drug", "placebo"))


def test_a_saved_design_keeps_the_levels_that_it_stored():
    """The first release sorted Ł last, and kept both of two labels that look the same."""
    levels = ["a b", "a\xa0b", "z", "Ł"]
    saved = fit("x", column(*"abcd"))[0].to_dict()
    saved["shapes"][0]["names"] = levels
    saved["labels"][1:] = [f"x[T.{level}]" for level in levels[1:]]
    assert_array_equal(
        Design.from_dict(saved).matrix(column(*levels), SCOPE)[1:, :4], np.eye(4)[1:]
    )


@pytest.mark.parametrize("rhs", ["x", "as.numeric(x)", "as.integer(x)", "I(x > 10)", "I(x == 0)"])
def test_numbers_with_a_value_label(rhs, tmp_path):
    frame = column(0, 10, 20, 99)
    frame.to_stata(tmp_path / "f.dta", write_index=False, value_labels={"x": {99: "Refused"}})
    with pytest.warns(JointModelWarning, match="`x`.*'Refused'.*convert_categoricals=False"):
        fit(rhs, pd.read_stata(tmp_path / "f.dta"))
    assert len(fit("factor(x)", pd.read_stata(tmp_path / "f.dta"))[0].labels) == 4
    mended = pd.read_stata(tmp_path / "f.dta", convert_categoricals=False).replace(99, np.nan)
    assert_array_equal(fit(rhs, mended)[1], fit(rhs, column(0, 10, 20, np.nan))[1])


@pytest.mark.parametrize("values", [(5, 10, 20), ("05", "10", "20")])
def test_as_numeric_of_a_categorical_of_numbers(values):
    frame = column(*values, dtype="category")
    with pytest.warns(JointModelWarning, match="positions of its levels"):
        fit("as.numeric(x)", frame)
    matrix = fit("as.numeric(as.character(x)) + as.numeric(factor(x)) + x", frame)[1]
    assert_array_equal(matrix[1:3, :3], [[5, 10, 20], [1, 2, 3]])


def test_value_labels_that_went_through_text_or_label_no_row():
    with pytest.warns(JointModelWarning, match="and labels \\('Refused'\\)"):
        fit("x", column(*"123456", "Refused", dtype="category"))
    assert len(fit("x", column(*"123456", "7 or more", dtype="category"))[0].labels) == 7
    with pytest.warns(JointModelWarning, match="each value gets a coefficient"):
        fit("x", column(*range(40, 80), dtype=pd.CategoricalDtype(ordered=True)))


def places(record, path=()):
    if isinstance(record, dict | list):
        for key in record if isinstance(record, dict) else range(len(record)):
            yield (*path, key), record
            yield from places(record[key], (*path, key))


def test_no_field_of_a_saved_design_can_be_spoilt_unnoticed():
    frame = column(*"abcabc")
    design, _ = fit(
        "x + ns(z, 2) + poly(z, 2) + scale(z) + cut(z, 2) + I(z - mean(z)) + C(x, Treatment('b'))"
        " + relevel(factor(x), 'c') + ifelse(z > 3, 1, 0) + I(ordered(x) > 'a') + cr(z, df=3)",
        frame,
    )
    saved = design.to_dict()
    for path, parent in list(places(saved)):
        key, original = path[-1], parent[path[-1]]
        for wrong in ([None], {"a": None}, *[None] * (original is not None and key != "base")):
            parent[key] = wrong
            with pytest.raises(JointModelError, match="damaged"):
                Design.from_dict(saved)
        parent[key] = original
    assert Design.from_dict(saved) == design
