"""Each way in which read_csv misreads a file gets advice that, when followed, gives the data."""

import io
import re
import warnings

import numpy as np
import pandas as pd
import pytest

import jmstats as jm
from tests.tables.studies import assert_same, read, refused

LONG, SURV = jm.datasets.load_pbc()
LONG = LONG.loc[LONG.id <= 60, ["id", "year", "alk.phos", "sex"]].dropna()
LONG.insert(1, "day", (LONG.pop("year") * 365).round(1))
LONG = LONG.assign(y=LONG.pop("alk.phos").round(), sex=LONG.sex.astype(str)).reset_index(drop=True)
SURV = SURV.loc[SURV.id <= 60, ["id", "futime", "status", "age"]].round(2)
MODEL = {
    "long_formula": "log(y) ~ day + sex",
    "surv_formula": "Surv(futime, status) ~ age",
    "random": "~ day | id",
}
CLEAN = read(LONG, SURV, **MODEL)


def advice(tables, model=MODEL):
    """The error or the first warning; None if there is neither."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            read(tables["data"], tables["surv_data"], **model)
        except jm.JointModelError as error:
            return str(error)
    return str(caught[0].message) if caught else None


def follow(name, text, steps=1, encoding="utf-8", **options):
    """Read `text` as the table `name`, and do as each message says until there is none."""
    tables = {"data": LONG, "surv_data": SURV, "pd": pd}

    def again():
        tables[name] = pd.read_csv(io.BytesIO(text.encode(encoding)), **options)

    again()
    for _ in range(steps):
        message = advice(tables)
        assert message is not None
        action = re.search(
            r"read (?:the file|it) with (.*?)(?:\.(?: |$)|[,;] or )"
            r"|: (\w+(?:\['\w+'\])? = .*?\))\.(?: |$)",
            message,
            re.IGNORECASE,
        )
        assert action, message
        if action[1]:
            options |= eval(f"dict({action[1]})", tables)
            again()
        else:
            exec(action[2], tables)
    return read(tables["data"], tables["surv_data"], **MODEL)


def csv(frame, **how):
    return frame.to_csv(**({"index": False} | how))


def lines(frame, change):
    return "\n".join(change(csv(frame).splitlines()))


LAYOUTS = {
    "semicolons": lambda f: csv(f, sep=";"),
    "tabs": lambda f: csv(f, sep="\t"),
    "bars": lambda f: csv(f, sep="|"),
    "spaces": lambda f: csv(f, sep=" "),
    "aligned": lambda f: f.to_string(index=False),
    "write.table": lambda f: f.to_csv(sep=" ", quoting=2, index_label=False),
    "German": lambda f: csv(
        f.iloc[:, [0, 1, 2, 3]].astype({f.columns[1]: float}), sep=";", decimal=","
    ),
    "quoted commas": lambda f: csv(f, decimal=","),
    "sep line": lambda f: "sep=;\n" + csv(f, sep=";"),
    "comma sep line": lambda f: "sep=,\n" + csv(f),
    "title": lambda f: "Visits by id\n" + csv(f),
    "titles and blanks": lambda f: "Trial,,,\n\nExported today,,,\n,,,\n" + csv(f),
    "title and tabs": lambda f: "Trial\n" + csv(f, sep="\t"),
    "groups above": lambda f: "Patient,,Results,\n" + csv(f),
    "units": lambda f: lines(f, lambda x: [x[0], ",days,code,U/l", *x[1:]]),
    "labels below": lambda f: lines(f, lambda x: [x[0], "Patient,Time,Group,Value", *x[1:]]),
    "header again": lambda f: lines(f, lambda x: [*x[:20], x[0], *x[20:]]),
    "total": lambda f: csv(f) + "Total,1000,40,3000\n",
    "notes": lambda f: csv(f) + "\n,,,\nSource: the registry,,,\nExported by AB,,,\n",
    "trailing comma": lambda f: lines(f, lambda x: [x[0], *(line + "," for line in x[1:])]),
    "trailing commas": lambda f: lines(f, lambda x: [x[0], *(line + ",," for line in x[1:])]),
    "ids as row names": lambda f: f.set_index("id").rename_axis(None).to_csv(),
    "ids as index": lambda f: f.set_index("id").to_csv(index_label=False),
    "padded quotes": lambda f: csv(f, quoting=2).replace(",", ", "),
    "padded header": lambda f: lines(f, lambda x: [x[0].replace(",", ", "), *x[1:]]),
}
TABLES = pytest.mark.parametrize(
    ("name", "frame"), [("data", LONG), ("surv_data", SURV)], ids=["data", "surv"]
)


@TABLES
@pytest.mark.filterwarnings("ignore::pandas.errors.ParserWarning")
@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_layouts(name, frame, layout):
    assert_same(follow(name, layout(frame)), CLEAN)


@TABLES
def test_options_that_do_not_suit_the_file(name, frame):
    assert_same(follow(name, csv(frame), header=None), CLEAN)
    assert_same(follow(name, csv(frame), sep=";"), CLEAN)
    assert_same(follow(name, LAYOUTS["groups above"](frame), header=[0, 1]), CLEAN)
    for encoding in ("utf-8-sig", "utf-16"):
        misread = pd.read_csv(io.BytesIO(csv(frame).encode(encoding)), encoding="latin-1")
        assert f"encoding={encoding!r}" in advice({"data": LONG, "surv_data": SURV, name: misread})


def test_a_shift_that_leaves_whole_numbers_as_ids_is_the_first_cause():
    surv = pd.read_csv(io.StringIO(LAYOUTS["trailing comma"](SURV)))
    assert advice({"data": LONG, "surv_data": surv}).startswith("The columns of surv_data seem")


def test_a_code_among_integers():
    surv = SURV.assign(age=SURV.age.astype(int).mask(SURV.id % 20 == 3, 999))
    assert "is 999 in 3 rows" in advice({"data": LONG, "surv_data": surv})


def test_minus_signs():
    wanted = SURV.assign(age=(SURV.age - 50).round(2))
    text = csv(wanted).replace("-", "−")
    assert_same(follow("surv_data", text), read(LONG, wanted, **MODEL))


@pytest.mark.parametrize("count", [3, 40])
@pytest.mark.parametrize("spell", ["({})", "{}-"])
def test_an_accountants_negatives(spell, count):
    age = SURV.age.astype(str).mask(SURV.id <= count, SURV.age.map(spell.format))
    refused(["are negative, start them with '-'"], LONG, SURV.assign(age=age), **MODEL)


def test_codes_for_missing_in_a_stata_file():
    file, wanted = io.BytesIO(), SURV.assign(age=(10 * SURV.age).round().mask(SURV.id < 4))
    coded = wanted.fillna(999).astype(int)
    coded.to_stata(file, write_index=False, value_labels={"age": {999: "refused"}})
    tables = {"data": LONG, "surv_data": pd.read_stata(io.BytesIO(file.getvalue())), "pd": pd}
    exec(re.search(r"convert it: (.*?\))\. ", advice(tables))[1], tables)
    assert_same(read(LONG, tables["surv_data"], **MODEL), read(LONG, wanted, **MODEL))


def test_no_header():
    refused(
        ["header=None, names="], pd.read_csv(io.StringIO(csv(LONG, header=False))), SURV, **MODEL
    )


def grouped(sign):
    return lambda value: f"{value:,.0f}".replace(",", sign)


SPELLINGS = {
    "comma": grouped(","),
    "point": grouped("."),
    "apostrophe": grouped("'"),
    "curly apostrophe": grouped("’"),
    "space": grouped(" "),
    "narrow space": grouped("\u202f"),
    "comma and point": "{:,.2f}".format,
    "percent": "{:.0f}%".format,
    "dollars": "${:,.2f}".format,
    "euros": lambda value: f"{grouped('.')(value)},00 €",
    "unit": "{:.0f} U/l".format,
}


@pytest.mark.parametrize("spell", SPELLINGS.values(), ids=SPELLINGS)
@pytest.mark.parametrize(
    ("name", "frame", "column"),
    [("data", LONG, "y"), ("surv_data", SURV, "futime")],
    ids=["marker", "time"],
)
def test_spellings_of_numbers(name, frame, column, spell):
    # Where a point groups the thousands, the other columns have decimal commas.
    how = {"decimal": ","} if spell is SPELLINGS["point"] else {}
    text = csv(frame.assign(**{column: frame[column].map(spell)}), **how)
    assert_same(follow(name, text, steps=1, **how), CLEAN)


@pytest.mark.parametrize("spell", ["{:.2f}%", "£{:.2f}", "{:.2f} years"])
def test_spellings_of_a_covariate(spell):
    assert_same(follow("surv_data", csv(SURV.assign(age=SURV.age.map(spell.format)))), CLEAN)


@pytest.mark.parametrize("term", ["x", "log(x)", "ns(x, 2)", "I(x > 900)"])
def test_thousands_in_a_covariate_are_not_called_decimal_commas(term):
    surv = SURV.assign(x=SURV.futime.map(grouped(",")))
    model = MODEL | {"surv_formula": f"Surv(futime, status) ~ {term}"}
    message = advice({"data": LONG, "surv_data": surv}, model)
    assert "thousands=','" in message and "decimal" not in message


def test_three_digits_after_every_comma_are_ambiguous():
    long = LONG.assign(y=(LONG.y + 1000).map(grouped(",")))
    refused(["ambiguous", "thousands=','", "decimal=','"], long, SURV, **MODEL)


@pytest.mark.parametrize("options", [{}, {"decimal": ","}])
def test_thousands_that_were_read_as_fractions(options):
    text = csv(LONG.assign(y=LONG.y.map(grouped(options.get("decimal", ".")))), **options)
    long = pd.read_csv(io.StringIO(text), **options)
    assert "1.718" in advice({"data": long, "surv_data": SURV})
    read(LONG.assign(y=(LONG.y / 15).map("{:.3g}".format).astype(float)), SURV, **MODEL)


@pytest.mark.parametrize("code", [".", "-", "missing", "#DIV/0!", "#VALUE!", "n.d.", -99, 999])
def test_codes_for_missing(code):
    surv = SURV.assign(age=SURV.age.astype(object).mask(SURV.id % 20 == 3, code))
    wanted = read(LONG, SURV.assign(age=SURV.age.mask(SURV.id % 20 == 3)), **MODEL)
    assert_same(follow("surv_data", csv(surv)), wanted)


def test_codes_that_pile_up_or_come_in_pairs():
    for codes in ([99] * 3, [998, 999, 999], [-99, 999, 50]):
        surv = SURV.assign(age=[*codes, *SURV.age[3:]])
        assert "code for a missing value" in advice({"data": LONG, "surv_data": surv})


def test_a_code_that_the_formula_deals_with_or_that_may_be_a_value():
    formula = "Surv(futime, status) ~ ifelse(age == 999, NA, age)"
    read(
        LONG, SURV.assign(age=SURV.age.mask(SURV.id == 3, 999)), **MODEL | {"surv_formula": formula}
    )
    read(LONG, SURV.assign(age=SURV.age.mask(SURV.id == 3, 99)), **MODEL)


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ("<0.5", "not missing"),
        ("1-May", "into dates"),
        ("3-4", "one number"),
        ("5 g", "unit of the others"),
    ],
)
def test_entries_that_no_option_can_read(entry, words):
    long = LONG.assign(y=LONG.y.astype(str).mask(LONG.index == 4, entry))
    message = advice({"data": long, "surv_data": SURV})
    assert words in message and "row 4" in message and "na_values" not in message


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y-%m-%d", "%d%b%Y"])
def test_dates(form):
    dates = pd.Timestamp("2001-01-02") + pd.to_timedelta(SURV.futime - 400, unit="D")
    column = dates.dt.strftime(form)
    message = advice({"data": LONG, "surv_data": SURV.assign(futime=column)})
    call = re.search(r"pd\.to_datetime(\(.*?\))?", message)
    assert (
        eval("pd.to_datetime" + (call[1] or "(column)"), {"pd": pd, "column": column}) == dates
    ).all()


def test_two_units_in_one_column():
    y = LONG.y.astype(str) + np.where(LONG.id > 5, " U/l", " mU/l")
    refused(["units differ ('U/l', 'mU/l')"], LONG.assign(y=y), SURV, **MODEL)


def test_true_and_false_with_blanks():
    old = (SURV.age > 50).astype(float).mask(SURV.id == 3)
    text = csv(SURV.assign(age=old.map({1: "TRUE", 0: "FALSE"})))
    hazards = read(LONG, pd.read_csv(io.StringIO(text)), **MODEL).follow_up.hazards
    np.testing.assert_array_equal(hazards[0].covariates[0], old.dropna())


def test_totals_that_would_pass_for_a_subject():
    long, surv = (f.assign(id="P" + f.id.astype(str)) for f in (LONG, SURV))
    surv = pd.read_csv(io.StringIO(csv(surv) + "Mean,2400,1,50\n"))
    assert "nrows=60" in advice({"data": long, "surv_data": surv})


def test_two_columns_with_one_heading():
    for other, is_named in ((SURV.age + 5, True), (SURV.age, False)):
        surv = pd.read_csv(io.StringIO(csv(pd.concat([SURV, other], axis=1))))
        assert ("'age.1'" in (advice({"data": LONG, "surv_data": surv}) or "")) == is_named


def test_names_changed_by_a_merge_or_by_r():
    refused(
        ["'sex_x' and 'sex_y'"],
        LONG.merge(LONG[["id", "sex"]].drop_duplicates(), on="id"),
        SURV,
        **MODEL,
    )
    model = MODEL | {"long_formula": "alk.phos ~ day"}
    refused(["'Alk phos'", "backticks"], LONG.rename(columns={"y": "Alk phos"}), SURV, **model)


def test_stacked_tests_are_not_taken_for_a_header():
    stacked = LONG.rename(columns={"y": "result"}).assign(test="y")
    refused(["a value of 'test'"], stacked, SURV, **MODEL)


def test_headings_with_blanks_below_them():
    surv = SURV.set_axis(pd.MultiIndex.from_product([SURV.columns, [""]]), axis=1)
    surv["y", "mean"] = 1.0
    assert_same(read(LONG, surv, **MODEL), CLEAN)


def test_swapped_dask_frames():
    dd = pytest.importorskip("dask.dataframe")
    surv, both = (dd.from_pandas(frame, npartitions=2) for frame in (SURV, LONG.merge(SURV)))
    with pytest.raises(jm.JointModelError, match="swapped"):
        jm.JointModel.from_formula(**MODEL, data=surv, surv_data=both)


def test_swapped_tables():
    refused(["swapped"], SURV, LONG, **MODEL)
    refused(["swapped"], SURV, LONG, association="value", **MODEL)
    both = LONG.merge(SURV)
    refused(["swapped"], SURV, both, **MODEL)
    model = MODEL | {"long_formula": "y ~ 1", "random": "~ 1 | id"}
    assert "swapped" in advice({"data": both.drop_duplicates("id"), "surv_data": both}, model)
    assert "swapped" in advice({"data": both.drop_duplicates("id"), "surv_data": both})
