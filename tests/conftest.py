import os
from pathlib import Path

import pytest

from landtree import Taxonomy
from tests import generated


@pytest.fixture(scope="session", autouse=True)
def _no_outside_services():
    with pytest.MonkeyPatch.context() as patch:
        for name in ("RAY_ADDRESS", "MLFLOW_TRACKING_URI", "LANDTREE_WORKSPACE"):
            patch.delenv(name, raising=False)
        patch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
        yield


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("LANDTREE_TEST_DATA")
    if not folder:
        pytest.skip("LANDTREE_TEST_DATA does not name the folder of real sample data")
    return Path(folder)


@pytest.fixture(scope="session")
def tree(tmp_path_factory):
    """Ragged, with a repeated name and a code that stops at a coarse class."""
    return Taxonomy.load(generated.write_taxonomy(tmp_path_factory.mktemp("tree")))


@pytest.fixture
def site(tmp_path):
    """A folder with a generated image, its labels, their taxonomy and `job.yaml`."""
    return generated.write_site(tmp_path / "site")
