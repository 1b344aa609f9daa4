"""The arguments and options that commands share, and the way each is run."""

from collections.abc import Callable
from importlib import import_module
from typing import Annotated, Any

import typer

JobFile = Annotated[str, typer.Argument(metavar="JOB", help="The job file.")]
ModelUri = Annotated[
    str, typer.Argument(metavar="MODEL", help="models:/name/3, models:/name@alias, runs:/id or a folder.")
]
Overrides = Annotated[list[str] | None, typer.Argument(metavar="[KEY=VALUE]...", help="Settings to change.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print the result as one JSON document.")]
Fresh = Annotated[bool, typer.Option("--fresh", help="Start over; do not resume or reuse.")]
Local = Annotated[bool, typer.Option("--local", help="Run in this process, without Ray. For one worker.")]
LocalOrRay = Annotated[
    bool | None,
    typer.Option(
        "--local/--no-local", help="Run without Ray, or on it. Default: without, if small and no cluster is named."
    ),
]
WorkspaceFolder = Annotated[
    str | None,
    typer.Option(metavar="DIR", help="Where state lives. Default: LANDTREE_WORKSPACE, or ./landtree-workspace."),
]
before_command: dict[str, Any] = {}


def run(work: Callable[[str | None], dict[str, Any]], view: str, as_json: bool, workspace: str | None) -> None:
    from landtree.cli.session import run_command
    from landtree.plugins.loader import load_plugin

    place = workspace or before_command["workspace"]

    def with_plugins() -> dict[str, Any]:
        for plugin in before_command["plugins"]:
            load_plugin(plugin)
        return work(place)

    run_command(with_plugins, view_named(view), as_json or before_command["as_json"], place)


def view_named(name: str) -> Callable[..., None]:
    """A module of this package and a function in it. They load late, so that help is instant."""
    module, _, function = name.partition(".")
    return getattr(import_module(f"landtree.cli.{module}"), function)


def named_paths(texts: list[str] | None) -> dict[str, str]:
    if wrong := next((text for text in texts or () if "=" not in text), None):
        raise typer.BadParameter(f"write NAME=PATH, not '{wrong}'.", param_hint="--layers")
    return dict(text.split("=", 1) for text in texts or ())
