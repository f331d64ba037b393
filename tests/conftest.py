import pytest

from tests.ranks import Ranks


@pytest.fixture(scope="session")
def ranks():
    """Runs a function on real gloo ranks: `ranks.run(3, function, *args)`."""
    return Ranks()
