"""Saved fits: exact, atomic, and safe to open."""

import dataclasses
import io
import json
import os
import pickle
import zipfile
from functools import partial, reduce
from itertools import product
from operator import getitem

import numpy as np
import pytest

from jmstats import JointModel, JointModelError, load
from jmstats.results.storage import read_fit, write_fit
from tests.made_up import altered, from_record, made_up


@pytest.fixture(scope="module")
def res(pbc):
    res = made_up(pbc, "log(bili) ~ ns(year, 2) + sex", "Surv(years, status) ~ age + strata(sex)")
    matrix = res.cov_params().to_numpy(copy=True)
    matrix[0] = matrix[:, 0] = np.nan
    return altered(
        res, llf=0.1 + 0.2, covariance={"matrix": matrix}, convergence={"distance": np.inf}
    )


@pytest.fixture
def path(res, tmp_path):
    write_fit(tmp_path / "fit", res._spec, res._record)
    return tmp_path / "fit"


def assert_identical(found, expected):
    assert type(found) is type(expected)
    if dataclasses.is_dataclass(found):
        assert_identical(vars(found), vars(expected))
    elif isinstance(found, dict):
        assert_identical(list(found.items()), list(expected.items()))
    elif isinstance(found, list | tuple):
        for pair in zip(found, expected, strict=True):
            assert_identical(*pair)
    else:
        np.testing.assert_array_equal(found, expected, strict=True)


def rewrite(path, change):
    """Let `change` edit the document and the members."""
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    document = json.loads(members["fit.json"])
    change(document, members)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"fit.json": json.dumps(document)}).items():
            archive.writestr(name, content)


def test_a_fit_comes_back_exactly(res, path):
    spec, record = read_fit(str(path))
    assert_identical(record, res._record)
    assert from_record(spec, record).summary().as_csv() == res.summary().as_csv()
    assert os.listdir(path.parent) == ["fit"]
    first = path.read_bytes()
    write_fit(path, spec, record)
    assert path.read_bytes() == first


def test_the_document_is_strict_json(path):
    with zipfile.ZipFile(path) as archive:
        document = json.loads(archive.read("fit.json"), parse_constant=pytest.fail)
    assert (document["format"], document["version"]) == ("jmstats-fit", 3)


def test_a_failed_write_keeps_the_old_file(res, path, monkeypatch):
    def fail(descriptor):
        raise OSError(28, "No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="No space left.*fit'"):
        write_fit(path, res._spec, altered(res, llf=1.0)._record)
    assert path.read_bytes() == before
    assert os.listdir(path.parent) == ["fit"]
    with pytest.raises(FileNotFoundError, match="nowhere"):
        write_fit(path.parent / "nowhere" / "fit", res._spec, res._record)


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions and links")
def test_overwriting_keeps_permissions_and_links(res, path):
    path.chmod(0o600)
    link = path.with_name("link")
    link.symlink_to(path)
    write_fit(link, res._spec, altered(res, llf=1.0)._record)
    assert (read_fit(path)[1].llf, path.stat().st_mode & 0o777) == (1.0, 0o600)


def test_truncated_files_are_refused(path):
    content = path.read_bytes()
    for length in [*range(0, len(content), 499), 2, len(content) - 1]:
        path.write_bytes(content[:length])
        with pytest.raises(JointModelError, match="truncated"):
            read_fit(path)


def test_a_changed_byte_never_changes_a_number(res, path):
    content, refused = path.read_bytes(), 0
    for place in np.linspace(0, len(content) - 1, 150).astype(int):
        path.write_bytes(content[:place] + bytes([content[place] ^ 0x55]) + content[place + 1 :])
        try:
            assert_identical(read_fit(path)[1], res._record)
        except JointModelError:
            refused += 1
    assert refused > 100


def test_foreign_files_are_refused(path):
    other = io.BytesIO()
    np.savez(other, a=np.zeros(2))
    for content in (b"id,year\n1,0\n", pickle.dumps({}), other.getvalue()):
        path.write_bytes(content)
        with pytest.raises(JointModelError, match="not a saved jmstats fit"):
            read_fit(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d, m: d.update(version=4), "newer jmstats, in format 4"),
        (lambda d, m: d.update(version="1"), "format version"),
        (lambda d, m: d.update(format="other"), "not a saved"),
        (lambda d, m: d.pop("specification"), "'specification' is missing"),
        (lambda d, m: d["record"].pop("llf"), "llf"),
        (lambda d, m: d["record"].update(llf="high"), "record.llf has the wrong type"),
        (lambda d, m: d["record"]["parameters"].reverse(), "parameters do not match"),
        (lambda d, m: d["record"]["baselines"].pop(), "baseline hazards do not match"),
        (lambda d, m: d["record"]["covariance"].update(matrix=d["record"]["estimates"]), "covari"),
        (lambda d, m: m.pop("arrays/0.npy"), "arrays/0.npy' is missing"),
    ],
)
def test_contents_are_checked(path, change, message):
    rewrite(path, change)
    with pytest.raises(JointModelError, match=message):
        read_fit(path)


def test_pickled_arrays_are_not_opened(path):
    buffer = io.BytesIO()
    np.save(buffer, np.array([{}], dtype=object))
    rewrite(path, lambda document, members: members.update({"arrays/0.npy": buffer.getvalue()}))
    with pytest.raises(JointModelError, match="not an array of numbers"):
        read_fit(path)


def test_a_formula_from_a_file_calls_only_what_the_caller_offers(pbc, path):
    def decades(years):
        return years / 10

    context, surv = {"decades": decades}, pbc[1]
    res = made_up(pbc, survival="Surv(years, status) ~ offset(decades(age))", context=context)
    write_fit(path, res._spec, res._record)

    def offsets(spec):
        return spec.hazards[0].offsets[0].evaluate(surv, spec.scope)

    np.testing.assert_array_equal(offsets(read_fit(path, context)[0]), surv["age"] / 10)
    without = read_fit(path)[0]
    with pytest.raises(JointModelError, match="decades.*context="):
        offsets(without)

    def call_a_builtin(document, members):
        document["specification"]["hazards"][0]["offsets"][0]["text"] = "print(age)"

    rewrite(path, call_a_builtin)
    with pytest.raises(JointModelError, match="`print` is not known"):
        offsets(read_fit(path, context)[0])


def places(value, path=()):
    """Every node of a document; of a list, the first item stands for all."""
    items = value.items() if isinstance(value, dict) else []
    for key, item in enumerate(value[:1]) if isinstance(value, list) else items:
        yield (*path, key)
        yield from places(item, (*path, key))


@pytest.mark.filterwarnings("ignore::jmstats.errors.JointModelWarning")
def test_an_edited_file_is_refused_or_works(pbc, tmp_path):
    formulas = "log(bili) ~ year", "Surv(years, death) ~ age + strata(sex)", "~ 1 | id"
    path, patient = tmp_path / "fit", [table[table.id == 2] for table in pbc]
    JointModel.from_formula(*formulas, *pbc, time="year").fit().save(path)
    content, refused = path.read_bytes(), []
    with zipfile.ZipFile(path) as archive:
        nodes = list(places(json.loads(archive.read("fit.json"))))

    def edit(node, value, document, members):
        parent = reduce(getitem, node[:-1], document)
        parent.pop(node[-1]) if value == "removed" else parent.__setitem__(node[-1], value)

    for node, value in product(nodes, (None, [[0.5]], "removed")):
        path.write_bytes(content)
        rewrite(path, partial(edit, node, value))
        try:
            res = load(path)
        except JointModelError:
            refused.append(node)
            continue
        assert "age" in res.summary().as_text(), node
        risk = res.predict_risk(*patient, landmark=2, times=5, time="year")
        assert 0 < risk.survival.item() < 1, node
    assert len(nodes) < len(refused) < 3 * len(nodes)


@pytest.mark.parametrize("name", ["time", "log_hazard", "last_time", "centre"])
def test_arrays_must_be_finite(path, name):
    def spoil(document, members):
        member = document["record"]["baselines"][0][name]["$array"]
        np.save(buffer := io.BytesIO(), np.load(io.BytesIO(members[member])) * np.nan)
        members[member] = buffer.getvalue()

    rewrite(path, spoil)
    with pytest.raises(JointModelError, match="baseline hazards do not match"):
        read_fit(path)


def test_files_that_would_exhaust_memory_or_the_stack_are_refused(path):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    np.lib.format.write_array_header_1_0(absurd := io.BytesIO(), header)
    for changes, method, message in (
        ({"padding": bytes(60 * 2**20)}, zipfile.ZIP_DEFLATED, "would unpack to 60 MB"),
        ({}, zipfile.ZIP_BZIP2, "another method"),
        ({"arrays/0.npy": absurd.getvalue()}, zipfile.ZIP_STORED, "not an array"),
        (
            {"fit.json": "[" * 10**5 + "]" * 10**5},
            zipfile.ZIP_STORED,
            "nesting, and the limit is 50",
        ),
        ({"fit.json": "[" + "[]," * 10**6 + "0]"}, zipfile.ZIP_STORED, "limit is 2,000,000"),
        (dict.fromkeys(map(str, range(10_000)), ""), zipfile.ZIP_STORED, "limit is 10,000"),
    ):
        with zipfile.ZipFile(path, "w", method, compresslevel=1) as archive:
            for name, content in (members | changes).items():
                archive.writestr(name, content)
        with pytest.raises(JointModelError, match=message):
            read_fit(path)
