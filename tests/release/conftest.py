import shutil

import pytest

from tests.release import fixtures


@pytest.fixture(scope="session")
def data(tmp_path_factory):
    """The generated images, labels and job files, for tests to which their path does not matter."""
    return fixtures.unpack("data", tmp_path_factory.mktemp("release")) / "data"


@pytest.fixture
def home():
    """The data, workspace and maps, in the folder where the release left them."""
    with fixtures.home_with("data", "workspace") as folder:
        yield folder


@pytest.fixture
def workspace(home, tmp_path):
    """A copy, since MLflow keeps a database open by its path, and would go on using an earlier test's."""
    return shutil.copytree(home / "workspace", tmp_path / "workspace")
