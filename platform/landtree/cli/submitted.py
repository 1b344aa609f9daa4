"""A submitted command, as it runs on the cluster's head."""

import json
import os
import sys
from pathlib import Path
from typing import Any

from rich.console import Console

import landtree
from landtree.cli.options import view_named
from landtree.cli.session import run_command
from landtree.submission.messages import STARTED, result_line
from landtree.submission.preflight import check_cluster
from landtree.submission.request import Request
from landtree.utils import progress

_VIEWS = {
    "prepare": "views.prepared",
    "train": "views.trained",
    "tune": "experiment_views.tuned",
    "grid": "experiment_views.gridded",
    "predict": "views.predicted",
}


def main(folder: Path) -> None:
    request = Request.unpack(folder)
    os.environ.setdefault("COLUMNS", "120")

    def work() -> dict[str, Any]:
        workspace = check_cluster(request, json.loads((folder / "needs.json").read_text()))
        request.load_plugins()
        job = {"job": landtree.Job.from_portable(request.job)} if request.job else {}
        progress.relay(STARTED)
        return getattr(landtree, request.command)(**job, **request.options, workspace=str(workspace.root))

    def show(console: Console, result: dict[str, Any]) -> None:
        view_named("experiment_views.planned" if result.get("dry_run") else _VIEWS[request.command])(console, result)
        print(result_line(result), flush=True)
        if result.get("failed"):
            sys.exit(1)

    run_command(work, show, False, request.workspace)
