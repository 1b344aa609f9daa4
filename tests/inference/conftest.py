import pytest

from tests.generated import load_job, trained_model, write_site


@pytest.fixture(scope="session")
def model(tmp_path_factory):
    folder = write_site(tmp_path_factory.mktemp("mapping"))
    return trained_model(load_job(folder), folder)
