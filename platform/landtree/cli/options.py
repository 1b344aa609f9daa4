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
WorkspaceFolder = Annotated[
    str | None,
    typer.Option(metavar="DIR", help="Where state lives. Default: LANDTREE_WORKSPACE, or ./landtree-workspace."),
]
before_command: dict[str, Any] = {}


def run(work: Callable[[str | None], dict[str, Any]], view: str, as_json: bool, workspace: str | None) -> None:
    """`view` is a module of this package and a function in it. Both load late, so that help is instant."""
    from landtree.cli.session import run_command

    module, _, function = view.partition(".")
    show, place = getattr(import_module(f"landtree.cli.{module}"), function), workspace or before_command["workspace"]
    run_command(lambda: work(place), show, as_json or before_command["as_json"], place)
