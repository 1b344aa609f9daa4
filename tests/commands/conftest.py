import pytest

from landtree.commands import evaluate
from landtree.mapping import maps, table
from landtree.runtime.parallel import Pool


@pytest.fixture
def mapping_here(monkeypatch):
    """Mapping on Ray Data is tested with segmentation, and each of its pools takes seconds to start."""
    monkeypatch.setattr(Pool, "for_tasks", lambda *_, **__: Pool(1, 1, 0))
    for module in (maps, table, evaluate):
        monkeypatch.setattr(module, "map_tasks", lambda function, tasks, _: (function(task) for task in tasks))
