"""Parts small enough that a few hundred subjects make several."""

import dask
import pytest


@pytest.fixture(autouse=True, scope="package")
def small_parts():
    with dask.config.set({"jmstats.partition-rows": 700, "jmstats.partition-subjects": 130}):
        yield
