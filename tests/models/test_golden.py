import json
from pathlib import Path

import pytest

from tests.models import golden


def flatten(value, path=""):
    if not isinstance(value, dict | list):
        return {path: value}
    children = value.items() if isinstance(value, dict) else enumerate(value)
    flat = {}
    for key, child in children:
        flat |= flatten(child, f"{path}/{key}")
    return flat


def test_the_generator_reproduces_golden_json():
    stored = json.loads(Path(__file__).with_name("golden.json").read_text())

    generated = json.loads(golden.golden_text())

    assert generated.pop("about") == stored.pop("about")
    # The last bits depend on the CPU's vector instructions.
    assert flatten(generated) == pytest.approx(flatten(stored), rel=1e-12, abs=0)
