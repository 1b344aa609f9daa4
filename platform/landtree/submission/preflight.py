"""What a submitted job checks on the cluster, before any work."""

import glob
import os
import platform
import uuid
from pathlib import Path
from typing import Any

from landtree.distributed import resources, session
from landtree.errors import UserError, format_list
from landtree.storage import s3
from landtree.storage.aws import DriverSettings
from landtree.storage.files import write_bytes
from landtree.storage.paths import Location
from landtree.storage.workspace import Workspace
from landtree.submission.request import Request
from landtree.submission.start import unmet
from landtree.utils import progress

_SECONDS_FOR_A_NODE = 120
_SHARE = "Give --workspace an s3:// address, or a folder that every node mounts."


def check_cluster(request: Request, needs: dict[str, Any]) -> Workspace:
    """Reports all that is wrong at once."""
    session.ensure_ray()
    progress.show("Checking the cluster")
    named = request.workspace or os.environ.get("LANDTREE_WORKSPACE")
    workspace, problems = Workspace.at(named or request.usual_workspace), []
    for device, accelerator, workers in request.gpus:
        try:
            resources.usable_gpus(device, accelerator, workers)
        except UserError as error:
            problems.append(str(error))
    if named or Path(request.usual_workspace).parent.is_dir():
        problems += _ask_the_nodes(request.paths, workspace, needs)
    else:
        problems.append(f"There is no shared storage. {_SHARE}")
    problems += _ask_mlflow(request.command, workspace)
    if problems:
        raise UserError("\n".join(dict.fromkeys(problems)))
    if (own := platform.python_version()).split(".")[:2] != request.python.split(".")[:2]:
        progress.warn(f"The cluster has Python {own}, and the job was checked with {request.python}.")
    if isinstance(workspace.root, Path) and len(resources.scalable_nodes()) > len(resources.live_nodes()):
        progress.warn(f"Nodes that the autoscaler adds must mount {workspace.root} too. That could not be checked.")
    return workspace


def _ask_the_nodes(paths: list[str], workspace: Workspace, needs: dict[str, Any]) -> list[str]:
    import ray

    probe = workspace.root / f".probe-{uuid.uuid4().hex}"
    try:
        write_bytes(probe, b"landtree")
    except (UserError, OSError) as error:
        return [f"There is no shared storage: the head cannot write to {workspace.root}. {error}"]
    try:
        nodes = {node["NodeID"]: node["NodeManagerAddress"] for node in ray.nodes() if node["Alive"]}
        look: Any = ray.remote(_look).options
        asked = {
            look(num_cpus=0, label_selector={"ray.io/node-id": node}).remote(
                DriverSettings(), paths, probe, needs
            ): name
            for node, name in ((node, f"{address} ({node[:8]})") for node, address in nodes.items())
        }
        answered, silent = ray.wait(list(asked), num_returns=len(asked), timeout=_SECONDS_FOR_A_NODE)
        nodes_by_problem: dict[str, list[str]] = {}
        for answer in answered:
            try:
                for problem in ray.get(answer):
                    nodes_by_problem.setdefault(problem, []).append(asked[answer])
            except ray.exceptions.RayError:
                silent.append(answer)
    finally:
        probe.unlink(missing_ok=True)
    for answer in silent:  # A spot machine may go at any time.
        ray.cancel(answer)
        progress.warn(f"The node {asked[answer]} did not answer, and was not checked.")
    return [f"On {format_list(names, 3)}: {problem}" for problem, names in nodes_by_problem.items()]


def _look(_: DriverSettings, paths: list[str], probe: Location, needs: dict[str, Any]) -> list[str]:
    problems = []
    missing = [own for own in paths if not Path(own).exists() and not any(glob.iglob(own, recursive=True))]  # noqa: PTH207
    if missing:
        problems.append(f"the nodes cannot see {format_list(missing, 4)}. Use S3, or a folder that every node mounts.")
    if lacking := unmet(needs["python"], needs["requirements"]):
        problems.append(f"{format_list(lacking)} must be installed.")
    try:
        with s3.without_retries():
            probe.read_bytes()
    except (UserError, OSError) as error:
        cause = _SHARE if isinstance(error, FileNotFoundError) else str(error).replace(probe.name, "")
        problems.append(f"there is no shared storage, since the workspace {probe.parent} is not the head's. {cause}")
    return problems


def _ask_mlflow(command: str, workspace: Workspace) -> list[str]:
    if command == "prepare":
        return []
    if not os.environ.get("MLFLOW_TRACKING_URI"):
        if command != "predict" and not isinstance(workspace.root, Path):
            progress.warn("Without MLFLOW_TRACKING_URI, the registry is a file on the head, and is lost with it.")
        return []
    from landtree.registry.connection import connect

    try:
        connect(workspace)
    except UserError as error:
        return [f"On the head: {error}"]
    return []
