"""Fixtures for all the tests."""

import gc
from pathlib import Path

import pytest

from jmstats.datasets import load_pbc


def pytest_collection_finish():
    """Spare the garbage collector the libraries' objects, which takes 7% off the run."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session")
def shared():
    """The folder of reference answers and public data beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not ((folder / "reference").is_dir() and (folder / "data").is_dir()):
        pytest.skip("needs the reference answers and data in ../shared, beside the checkout")
    return folder


@pytest.fixture(scope="session")
def pbc():
    """The PBC visits and survival table. Every test gets the same frames: copy before changing."""
    return load_pbc()
