"""Rules for the whole source that no linter knows."""

import ast
import inspect
import re
from pathlib import Path

import pytest

import landtree
import landtree.models
from landtree.tasks import ALL_TASKS, TASK_NAMES, get_task

SOURCE = Path(landtree.__file__).parent
PUBLIC = {name: getattr(namespace, name) for namespace in (landtree, landtree.models) for name in namespace.__all__}


def source_nodes(kind):
    for file in sorted(SOURCE.rglob("*.py")):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, kind):
                yield f"{file.relative_to(SOURCE)}:{node.lineno}", node


def test_no_code_branches_on_the_name_of_a_task():
    branches = [
        place
        for place, comparison in source_nodes(ast.Compare)
        if any(isinstance(node, ast.Constant) and node.value in TASK_NAMES for node in ast.walk(comparison))
        and not place.startswith("tasks.py")
    ]
    assert not branches


def test_a_task_is_found_by_its_name_and_form():
    assert [get_task(task.name, patches=task.uses_patches) for task in ALL_TASKS] == list(ALL_TASKS)
    assert get_task("segmentation", patches=True).sample == "pixels"
    with pytest.raises(landtree.ConfigError, match="Did you mean 'scene'"):
        get_task("scenes")


def test_every_mistake_is_raised_as_a_kind():
    bare = [place for place, call in source_nodes(ast.Call) if getattr(call.func, "id", None) == "UserError"]
    assert not bare


def test_errors_share_a_base_and_keep_their_built_in_ones():
    errors = [value for value in PUBLIC.values() if inspect.isclass(value) and issubclass(value, Exception)]
    assert len(errors) >= 10 and all(issubclass(error, landtree.LandtreeError) for error in errors)
    assert issubclass(landtree.DataError, ValueError) and issubclass(landtree.ExecutionError, RuntimeError)
    assert "secret" not in str(landtree.StorageError("Cannot read https://host/a.tif?sig=secret"))


@pytest.mark.parametrize(
    ("override", "kind"),
    [
        ("train.epoch=3", "ConfigError"),
        ("plugins=[labels.tif]", "PluginError"),
        ("data.images=missing.tif", "UnreadableFileError"),
        ("data.bands=[B12]", "DataError"),
    ],
)
def test_a_program_can_tell_mistakes_apart(site, override, kind):
    with pytest.raises(PUBLIC[kind]):
        landtree.check(landtree.Job.load(site / "job.yaml", [override]))


def public_functions():
    for name, value in PUBLIC.items():
        if inspect.isfunction(value):
            yield name, value
        elif inspect.isclass(value):
            for member, attribute in vars(value).items():
                function = getattr(attribute, "__func__", attribute)
                if inspect.isfunction(function) and not member.startswith("_") and "landtree" in function.__module__:
                    yield f"{name}.{member}", function


def test_public_functions_document_their_arguments():
    undocumented = [
        f"{name}({argument})"
        for name, function in public_functions()
        for argument in inspect.signature(function).parameters
        if argument not in ("self", "cls")
        and not re.search(rf"^ +\**{argument}:", function.__doc__ or "", re.MULTILINE)
    ]
    assert not undocumented
