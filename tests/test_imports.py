"""import-linter checks the layers. This also counts imports for type checkers, and modules named in strings."""

import ast
import graphlib
from pathlib import Path

SOURCE = Path(__file__).parents[1] / "platform"
# The public namespaces name their members' modules, and load each on first use.
NAMESPACES = {"landtree", "landtree.models"}


def module_name(file):
    return ".".join(file.relative_to(SOURCE).with_suffix("").parts).removesuffix(".__init__")


def mentioned_names(file):
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Constant) and str(node.value).startswith("landtree."):
            yield node.value


def longest_module_prefix(name, modules):
    while name and name not in modules:
        name = name.rpartition(".")[0]
    return name


def import_graph():
    files = {module_name(file): file for file in SOURCE.rglob("*.py")}
    graph = {}
    for module, file in files.items():
        if module not in NAMESPACES:
            imported = {longest_module_prefix(name, files) for name in mentioned_names(file)}
            graph[module] = imported - {"", module} - NAMESPACES
    return graph


def find_cycle(graph):
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return " <- ".join(error.args[1])
    return None


def test_no_module_imports_itself_by_any_route():
    graph = import_graph()
    assert "landtree.errors" in graph["landtree.tasks"]
    assert find_cycle(graph) is None


def test_no_top_level_packages_import_each_other():
    packages = {}
    for module, imported in import_graph().items():
        package = module.split(".")[1]
        packages.setdefault(package, set()).update({name.split(".")[1] for name in imported} - {package})
    assert find_cycle(packages) is None
