import pytest

from landtree.plugins.registry import LOSSES, METHODS, METRICS


@pytest.fixture
def scratch_registries(monkeypatch):
    """The methods, losses and metrics that the test registers are forgotten afterwards."""
    for registry in (METHODS, LOSSES, METRICS):
        monkeypatch.setattr(registry, "_classes", dict(registry.entries()))
