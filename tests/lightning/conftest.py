import warnings

import pytest

from tests.lightning.kit import PLUGINS, Kit


@pytest.fixture(scope="module", params=PLUGINS)
def package(request):
    return request.param


@pytest.fixture
def kit(package, tmp_path, monkeypatch):
    """The package, for a test in this process. Lightning's advice on small runs is left out."""
    monkeypatch.chdir(tmp_path)
    warnings.filterwarnings("ignore", module=".*lightning.*")
    return Kit(package)
