import sys
from importlib import import_module

import pytest

from benchmarks.__main__ import BENCHMARKS


@pytest.mark.parametrize("name", [name for name in BENCHMARKS if not name.startswith("feed")])
def test_a_benchmark_loads_without_torchgeo(name, monkeypatch):
    monkeypatch.setitem(sys.modules, "torchgeo", None)
    module, function = BENCHMARKS[name].rsplit(".", 1)
    assert callable(getattr(import_module(f"benchmarks.{module}"), function))
