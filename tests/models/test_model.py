"""A model's options and public names, and how each task's arrays are predicted."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import landtree.models
from landtree.errors import ConfigError, DataError, ModelError
from landtree.models import Method, MethodOptions, Model
from landtree.models.config import ModelConfig
from landtree.plugins.registry import METHODS
from landtree.tasks import ALL_TASKS
from tests.models import tiny

PARTS = {"backbone": "pixel", "method": "multihead"}


def model_for(task):
    return Model(tiny.make_metadata(PARTS, task.name).model_copy(update={"patches": task.uses_patches}))


def test_every_public_name_is_importable():
    assert [getattr(landtree.models, name).__name__ for name in landtree.models.__all__] == landtree.models.__all__


def test_the_released_names_read_and_write_the_same_members():
    model = Model(tiny.make_metadata(PARTS))
    model.description = model.metadata.model_copy(update={"chip": 16})
    model.asked = replace(model.options, flips=True)
    assert (model.metadata.chip, model.options.flips) == (16, True)
    assert model.asking(decoding="top-down").asked.decoding == "top-down"


def test_other_options_share_the_network_and_leave_the_model_alone():
    model = Model(tiny.make_metadata(PARTS))
    flipping = model.with_options(flips=True)
    assert flipping.network is model.network
    assert (flipping.options.flips, model.options.flips) == (True, False)


@pytest.mark.parametrize(
    ("changes", "kind", "message"),
    [
        ({"decoding": "topdown"}, ConfigError, "Did you mean 'top-down'"),
        ({"expanded": True}, ConfigError, "has a source"),
        ({"min_accuracy": 0.9}, ModelError, "no validation data"),
    ],
)
def test_options_that_the_model_cannot_serve_are_refused(changes, kind, message):
    with pytest.raises(kind, match=message):
        Model(tiny.make_metadata(PARTS)).with_options(**changes)


@pytest.mark.parametrize("task", ALL_TASKS, ids=lambda task: f"{task.name}-{task.sample}")
def test_each_task_predicts_arrays_of_the_sizes_that_it_takes(task):
    model = model_for(task)
    shape_of_answer = (model.taxonomy.sizes[-1],) if task.multilabel else ()
    chips = np.ones((2, len(tiny.BANDS), tiny.CHIP, tiny.CHIP))
    larger = np.ones((2, len(tiny.BANDS), 11, 13))
    if task.dense:
        assert model.predict(larger)["level3"].shape == (2, 11, 13)
    elif task.whole_images:
        assert model.predict(larger)["level3"].shape == (2, *shape_of_answer)
    else:
        assert model.predict(chips)["level3"].shape == (2, *shape_of_answer)
        with pytest.raises(DataError, match=r"shaped \(N, 6, 8, 8\)"):
            model.predict(larger)


class SourceOptions(MethodOptions):
    source: str = ""


class WithPrivateSourceOption(Method):
    Options = SourceOptions


def test_only_a_method_that_transfers_has_a_source_model(monkeypatch):
    monkeypatch.setitem(METHODS.entries(), "private", WithPrivateSourceOption)
    monkeypatch.setitem(METHODS.entries(), "derived", type("Derived", (METHODS["translu"],), {}))
    sources = [ModelConfig(method={"name": name, "source": "a"}).source for name in ("translu", "derived", "private")]
    assert sources == ["a", "a", None]


def test_the_default_decoding_is_the_default_methods():
    assert ModelConfig().decode == METHODS[ModelConfig().method.name].default_decoding


def test_a_section_that_names_nothing_loads_no_torch():
    program = (
        "import sys; from landtree.models.config import ModelConfig; "
        "print(ModelConfig().source, ModelConfig().for_label_sets().source, 'torch' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).split() == ["None", "None", "False"]
