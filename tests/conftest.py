import gc

import pytest

from tests.ranks import Ranks


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """The tests' imports make a million objects, which no collection of garbage needs to walk."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.fixture(scope="session")
def ranks():
    """Runs a function on real gloo ranks: `ranks.run(3, function, *args)`."""
    return Ranks()
