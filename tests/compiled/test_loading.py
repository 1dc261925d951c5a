"""When a process loads or compiles the kernels, and what it does if it cannot."""

import importlib.util
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jmstats as jm
from jmstats.compiled import loading
from jmstats.compiled.loading import WORTH_COMPILING, WORTH_LOADING

FIT = """
import sys, jmstats as jm
def fit(n):
    long, surv = sim = jm.simulate(n, seed=1)
    model = jm.JointModel.from_formula(**sim.formulas, data=long, surv_data=surv)
    lines = str(model.fit().summary()).splitlines()
    print(*(line.split()[1] for line in lines if line.startswith("Engine")), end=" ")
    print(sys.modules.get("numba") is not None)
"""
DOUBLE = """
from jmstats.compiled.compiling import kernel, written

@kernel(written(1))
def double(values):
    for i in range(len(values)):
        values[i] *= 2
"""


def run(program, **settings):
    environment = {key: value for key, value in os.environ.items() if key != loading.SETTING}
    command = [sys.executable, "-W", "error::UserWarning", "-c", program]
    return subprocess.check_output(command, env=environment | settings, text=True).splitlines()


@pytest.fixture
def loader(monkeypatch, tmp_path):
    """That of a new process with an empty cache."""
    monkeypatch.delenv(loading.SETTING, raising=False)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    return loading._Loader()


def test_only_a_larger_fit_loads_them_and_then_they_serve_all():
    loading.required()
    found = run(FIT + "fit(1000); fit(10_000); fit(1000)")
    assert found == ["NumPy False", "numba True", "numba True"]


def test_a_fit_that_is_not_large_compiles_nothing(tmp_path):
    assert run(FIT + "fit(10_000)", NUMBA_CACHE_DIR=str(tmp_path)) == ["NumPy False"]
    assert not any(tmp_path.iterdir())


def test_nor_does_it_when_the_cache_has_lost_its_kernels(loader, tmp_path):
    loading.cache_folder().mkdir()
    (loading.cache_folder() / "ready").touch()
    assert run(FIT + "fit(10_000)", NUMBA_CACHE_DIR=str(tmp_path)) == ["NumPy True"]
    assert not loading.is_on_disk()


def test_a_large_fit_needs_no_numba():
    assert run("import sys; sys.modules['numba'] = None" + FIT + "fit(80_000)") == ["NumPy False"]


def test_a_large_fit_says_that_it_compiles(loader, monkeypatch):
    said = []
    monkeypatch.setattr(loading, "_load", lambda folder, may_compile: ("kernels", may_compile))
    loader.choose(WORTH_LOADING, lambda: said.append("medium"))
    assert loader.chosen is None
    loader.choose(WORTH_COMPILING, lambda: said.append("large"))
    assert (loader.chosen, said) == (("kernels", True), ["large"])


def test_a_broken_numba_warns_once_and_numpy_goes_on(loader, monkeypatch):
    def fail(*_):
        raise ImportError("Numba needs NumPy 1.0 or less")

    monkeypatch.setattr(loading, "_load", fail)
    with pytest.warns(jm.JointModelWarning, match="run on NumPy.*needs NumPy 1.0.*Upgrade"):
        loader.choose(WORTH_COMPILING, list)
    loader.choose(WORTH_COMPILING, list)
    assert loader.chosen is None


def test_settings_that_cannot_be_met(loader, monkeypatch):
    monkeypatch.setenv(loading.SETTING, "fast")
    with pytest.raises(jm.JointModelError, match="'auto', 'numba' or 'numpy', not 'fast'"):
        loader.choose(0, list)
    monkeypatch.setenv(loading.SETTING, "numba")
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    with pytest.raises(jm.JointModelError, match="Install the extra `fast`"):
        loader.choose(0, list)


def test_a_change_to_any_helper_gives_a_new_cache(loader, monkeypatch, tmp_path):
    monkeypatch.setattr(loading, "_PACKAGE", tmp_path)
    (tmp_path / "helper.py").write_text("a = 1")
    before = loading.cache_folder()
    (tmp_path / "helper.py").write_text("a = 10")
    assert loading.cache_folder() != before


def doubled(tmp_path, cache, may_compile=True):
    """[1, 2] after a small kernel, which is defined anew."""
    from jmstats.compiled.compiling import cached_in

    if not (source := tmp_path / "double.py").exists():
        source.write_text(DOUBLE)
    spec = importlib.util.spec_from_file_location("jmstats.double", source)
    with pytest.MonkeyPatch.context() as patch, cached_in(cache, may_compile):
        patch.setitem(sys.modules, spec.name, module := importlib.util.module_from_spec(spec))
        spec.loader.exec_module(module)
    module.double(values := np.array([1.0, 2.0]))
    return values.tolist()


def test_a_kernel_is_compiled_once(tmp_path):
    from jmstats.compiled.compiling import NotOnDisk

    with pytest.raises(NotOnDisk):
        doubled(tmp_path, tmp_path / "cache", may_compile=False)
    assert doubled(tmp_path, tmp_path / "cache") == [2, 4]
    assert doubled(tmp_path, tmp_path / "cache", may_compile=False) == [2, 4]


def test_a_cache_that_cannot_be_written_does_no_harm(tmp_path, monkeypatch):
    # A file in a folder's place stops even a user who may write anywhere.
    (blocked := tmp_path / "__pycache__").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(blocked))
    monkeypatch.setenv("HOME", str(blocked))
    assert doubled(tmp_path, blocked / "cache") == [2, 4]
    loading.required()
    assert loading._load(blocked / "cache", may_compile=True) is not None


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_nor_does_one_that_is_damaged(tmp_path, pattern):
    doubled(tmp_path, tmp_path / "cache")
    (file,) = Path(tmp_path / "cache").rglob(pattern)
    file.write_bytes(file.read_bytes()[:100])
    assert doubled(tmp_path, tmp_path / "cache") == [2, 4]
