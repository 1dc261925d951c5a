"""These tests run both engines, whichever the rest of the run has."""

import pytest

from jmstats import compiled


@pytest.fixture
def use():
    """A function that sets the engine until the end of the test."""
    with pytest.MonkeyPatch.context() as patch:

        def use(engine):
            patch.setenv("JMSTATS_ENGINE", engine)
            compiled.choose()

        yield use
    compiled.choose()
