"""Running a command with the options that were given before its name."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, TypeVar

import landtree

if TYPE_CHECKING:
    from rich.console import Console

Result = TypeVar("Result")


@dataclass
class GlobalOptions:
    """What holds for whichever command runs, as in `landtree --workspace DIR train job.yaml`."""

    workspace: str | None = None
    as_json: bool = False
    plugins: list[str] = field(default_factory=list)
    owns_process: bool = False
    """Whether the process ends with the command. It does not if another program calls the app."""


global_options = GlobalOptions()


def run(
    command: Callable[[str | None], Result],
    view: Callable[["Console", Result], None],
    as_json: bool,
    workspace: str | None,
) -> Result:
    """Loads the plug-ins, calls `command` with the workspace, and prints the result with `view` or as JSON."""
    from landtree.cli.session import run_command
    from landtree.plugins.loader import load_plugin

    workspace = workspace or global_options.workspace
    as_json = as_json or global_options.as_json

    def run_with_plugins() -> Result:
        for plugin in global_options.plugins:
            load_plugin(plugin)
        return command(workspace)

    return run_command(run_with_plugins, view, as_json, workspace, global_options.owns_process)


def load_job(file: str, overrides: list[str] | None) -> "landtree.Job":
    return landtree.Job.load(file, overrides or ())
