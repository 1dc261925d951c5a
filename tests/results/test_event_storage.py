"""Every model of the events is saved, copied and resumed whole, and a damaged file is refused."""

import copy
import io
import json
import pickle
import zipfile
from functools import partial, reduce
from itertools import product
from operator import getitem

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

from jmstats import ConvergenceWarning, JointModelError, load
from jmstats.results.checkpoints import Checkpoint
from tests.event_fits import LATE, MODELS, fitted, model
from tests.results.test_storage import places, rewrite

TIMES = [0.5, 3, 9]


def edit(node, value, document, members):
    parent = reduce(getitem, node[:-1], document["specification"])
    parent.pop(node[-1]) if value == "removed" else parent.__setitem__(node[-1], value)


@pytest.mark.parametrize("name", MODELS)
def test_a_fit_comes_back_whole(name, tmp_path):
    res = fitted(name)
    res.save(tmp_path / "fit")
    load(tmp_path / "fit").save(tmp_path / "again")
    for other in (load(tmp_path / "again"), pickle.loads(pickle.dumps(res)), copy.deepcopy(res)):
        assert other._spec.structure == res._spec.structure and repr(other) == repr(res)
        assert other.summary().as_csv() == res.summary().as_csv()
        assert other.cov_re.equals(res.cov_re) and other.baseline_hazard.equals(res.baseline_hazard)
        assert_frame_equal(other.predict_baseline(TIMES, 0.1), res.predict_baseline(TIMES, 0.1))


@pytest.mark.parametrize("name", MODELS)
def test_a_fit_starts_from_its_estimates(name):
    res = fitted(name)
    again = res.model.fit(start_params=res.params, cov_type="opg")
    assert ((again.params - res.params) / res.bse).abs().max() < 0.005
    assert again.n_iter < res.n_iter


def test_a_frailty_beside_many_random_effects_is_saved(tmp_path):
    """It adds one variance, and no covariances."""
    formulas = "bili ~ 1", "Surv(start, stop, event == 'flare') ~ 1", "~ poly(year, 4) | id"
    res = model(
        long_formula=formulas[0],
        surv_formula=formulas[1],
        random=formulas[2],
        association=None,
        recurrent=True,
    )
    with pytest.warns(ConvergenceWarning):
        res = res.fit(maxiter=1, cov_type="opg")
    res.save(tmp_path / "fit")
    assert len(load(tmp_path / "fit").params) == 2 + 15 + 1


AXIS = "baselines", 0, "axes", 0


@pytest.mark.parametrize(
    ("name", "node", "value", "part"),
    [
        ("piecewise", ("baselines", 0, "kind"), "gompertz", "kinds of baseline"),
        ("piecewise", ("baselines",), [], "kinds of baseline"),
        ("piecewise", ("baselines", 0, "axes"), [], "strata"),
        ("piecewise", (*AXIS, "knots"), [5.5, 2], "knots"),
        ("piecewise", (*AXIS, "knots"), [2, 6], "knots"),
        ("piecewise", (*AXIS, "knots"), [2], "parameters"),
        ("piecewise", (*AXIS, "knots", 0), {"$float": "nan"}, "spans of time"),
        ("piecewise", (*AXIS, "first"), 1, "spans of time"),
        ("piecewise", (*AXIS, "last"), 20, "spans of time"),
        ("weibull", (*AXIS, "typical"), 0, "spans of time"),
        ("weibull", (*AXIS, "knots"), [1], "knots"),
        ("weibull", (*AXIS, "stratum"), "sex=m", "strata"),
        ("weibull", ("baselines", 0, "axes", 1), "removed", "strata"),
        ("weibull", ("events", "baseline"), "unspecified", "kinds of baseline"),
        ("weibull", ("late_entries",), 3, "late entries"),
        ("odds", ("events", "transformation"), -1, "event options"),
        ("odds", ("events", "truncation"), "population", "event options"),
        ("mixed", ("events", "transformation"), 1, "causes"),
        ("population", ("late_entries",), 0, "late entries"),
        ("population", ("late_entries",), None, "late entries"),
        ("population", ("late_entries",), 313, "late entries"),
        ("recurrent", ("events", "recurrent"), "death", "parameters"),
        ("recurrent", ("events", "recurrent"), "none", "event options"),
    ],
)
def test_the_new_parts_are_checked(name, node, value, part, tmp_path):
    fitted(name).save(path := tmp_path / "fit")
    rewrite(path, partial(edit, node, value))
    with pytest.raises(JointModelError, match=f"truncated or corrupt .*{part} do not match"):
        load(path)


def test_a_shape_must_be_positive(tmp_path):
    def spoil(document, members):
        np.save(buffer := io.BytesIO(), np.append(res.params.iloc[:-1], -1.0))
        members[document["record"]["estimates"]["$array"]] = buffer.getvalue()

    (res := fitted("weibull")).save(path := tmp_path / "fit")
    rewrite(path, spoil)
    with pytest.raises(JointModelError, match="shapes do not match"):
        load(path)


def test_an_edited_file_is_refused_or_gives_the_same_curves(tmp_path):
    (res := fitted("mixed")).save(path := tmp_path / "fit")
    content, expected, refused = path.read_bytes(), res.predict_baseline(TIMES), 0
    with zipfile.ZipFile(path) as archive:
        saved = json.loads(archive.read("fit.json"))["specification"]
    nodes = [*places({key: saved[key] for key in ("events", "baselines", "late_entries")})]
    nodes += places(saved["baselines"][1], ("baselines", 1))
    for node, value in product(nodes, (None, [[0.5]], "x", -1, 1e308, "removed")):
        path.write_bytes(content)
        rewrite(path, partial(edit, node, value))
        try:
            loaded = load(path)
        except JointModelError:
            refused += 1
            continue
        assert loaded.summary().as_csv() == res.summary().as_csv(), (node, value)
        assert_frame_equal(loaded.predict_baseline(TIMES), expected)
    assert refused > 5 * len(nodes)


@pytest.mark.parametrize(
    ("options", "other"),
    [
        (MODELS["odds"], {"transformation": 0}),
        (MODELS["odds"], {"transformation": 2}),
        (MODELS["piecewise"], {"knots": [2, 6]}),
        ({"surv_formula": LATE}, {"truncation": "population"}),
    ],
)
def test_a_checkpoint_resumes_only_its_own_model(options, other, tmp_path):
    def checkpoint(built):
        return Checkpoint(
            tmp_path / "progress", built._data.cohort, built._data.study.fingerprint()
        )

    res = model(**options).fit(cov_type="opg")
    point = res._fit.optimum.point
    checkpoint(res.model).write(point, res.llf)
    np.testing.assert_allclose(checkpoint(model(**options)).read(), point, atol=1e-8)
    with pytest.raises(JointModelError, match="another model"):
        checkpoint(model(**options | other)).read()
