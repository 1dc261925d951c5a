"""The public names, and the modules that the first release's help and tracebacks gave for them."""

from importlib import import_module

import pytest

import jmstats as jm

RELEASED = {
    "datasets": ["load_pbc"],
    "errors": ["ConvergenceWarning", "JointModelError", "JointModelWarning"],
    "estimates": ["compare"],
    "fastjm": ["jmcs", "jmmlsm", "mvjmcs"],
    "model": ["JointModel"],
    "report.summary": ["Summary"],
    "report.verdicts": ["ChiSquaredTest", "ContrastTest", "TermTests"],
    "results": ["JointResults", "load"],
    "simulation": ["Simulation", "simulate"],
    "simulation.cohort": ["Simulation", "simulate"],
}


@pytest.mark.parametrize("module", RELEASED)
def test_released_names_are_where_they_were(module):
    for name in RELEASED[module]:
        found = getattr(import_module(f"jmstats.{module}"), name)
        assert found.__name__ == name
        assert name not in jm.__all__ or found is getattr(jm, name)


def test_dir_shows_the_public_names_alone():
    assert [name for name in dir(jm) if not name.startswith("__")] == sorted(jm.__all__)
