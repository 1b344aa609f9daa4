"""`landtree submit`."""

import inspect
import os
import platform
import re
import tempfile
import time
import uuid
from collections.abc import Mapping, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from landtree.commands.common import as_job
from landtree.errors import UserError, did_you_mean, redact_urls
from landtree.plugins.loader import load_plugin
from landtree.registry.files import is_model_uri
from landtree.storage.paths import is_url, to_location
from landtree.submission import needs
from landtree.submission.client import Jobs
from landtree.submission.messages import STARTED
from landtree.submission.request import Request
from landtree.taxonomy import Taxonomy
from landtree.utils import progress

COMMANDS = ("prepare", "train", "tune", "grid", "predict")
# Where the services are. Credentials stay here: the nodes have their own.
_SENT = (
    *("MLFLOW_TRACKING_URI", "MLFLOW_S3_ENDPOINT_URL", "AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3", "AWS_REGION"),
    *("AWS_DEFAULT_REGION", "AWS_REQUEST_PAYER", "AWS_NO_SIGN_REQUEST", "LANDTREE_S3_PATIENCE"),
)


def submit(
    command: str,
    *arguments: Any,
    address: str | None = None,
    detach: bool = False,
    plugins: Sequence[str | Path] = (),
    env: Mapping[str, str] | None = None,
    workspace: str | Path | None = None,
    **options: Any,
) -> dict[str, Any]:
    """Runs `prepare`, `train`, `tune`, `grid` or `predict` on a cluster, with that function's arguments.

    It returns when the job ends or, with `detach`, when the cluster has passed its checks. `result` is then what
    the function returned, and `exit_code` that of the command. `env` sets variables for the job's driver.
    """
    if command not in COMMANDS:
        raise UserError(f"'{command}' cannot be submitted. {did_you_mean(command, COMMANDS)}")
    jobs = Jobs(address)
    jobs.require_ray()
    for plugin in plugins:
        load_plugin(plugin)
    function = getattr(import_module(f"landtree.commands.{command}"), command)
    given = dict(inspect.signature(function).bind(*arguments, **options).arguments)
    request = _request(command, given, needs.local(map(str, plugins)), workspace)
    request.forced = dict(env or {})
    title = f"{command} {request.job['settings']['name'] if request.job else redact_urls(request.options['model'])}"
    job_id = f"{re.sub(r'[^A-Za-z0-9]+', '-', title)[:40]}-{time.strftime('%m%d-%H%M')}-{uuid.uuid4().hex[:4]}"
    progress.show("Sending the job")
    with tempfile.TemporaryDirectory(prefix="landtree-") as folder:
        request.pack(Path(folder))
        jobs.start(job_id, Path(folder), title)
    progress.show(f"Submitted {job_id}")
    try:
        return _follow(jobs, job_id, detach)
    except KeyboardInterrupt:
        progress.warn(f"The job goes on. To end it: landtree jobs stop {job_id}")
        raise


def _request(command: str, options: dict[str, Any], plugins: list[str], workspace: str | Path | None) -> Request:
    portable, files = None, list[str]()
    if command == "predict":
        paths = _anchor_prediction(options)
        gpus = [(options.get("device", "auto"), options.get("accelerator"), 1)]
    else:
        job = as_job(options.pop("job"))
        jobs, portable = needs.variations(job, command), job.portable()
        plugins, files = needs.local([*plugins, *(job.plugins or ())]), needs.taxonomies(jobs)
        for file in files:
            Taxonomy.load(file)
        paths, gpus = needs.data_paths(jobs), [] if command == "prepare" else needs.gpus(jobs)
    named = workspace or os.environ.get("LANDTREE_WORKSPACE")
    return Request(
        command,
        options,
        portable,
        workspace=str(to_location(named)) if named else None,
        plugins=plugins,
        files=[*plugins, *files],
        paths=paths,
        gpus=gpus,
        python=platform.python_version(),
        usual_workspace=str(to_location("landtree-workspace")),
        defaults={name: os.environ[name] for name in _SENT if os.environ.get(name)},
    )


def _anchor_prediction(options: dict[str, Any]) -> list[str]:
    """Makes the local paths absolute, and returns those that must be there."""

    def anchored(place: Any) -> Any:
        is_path = isinstance(place, str | Path) and not is_url(str(place)) and not is_model_uri(place)
        return str(to_location(place)) if is_path and place not in ("auto", "none") else place

    if not isinstance(options["model"], str | Path):
        raise UserError("Give a submitted prediction the model's URI or folder.")
    images = options["images"]
    options["images"] = list(map(anchored, [images] if isinstance(images, str | Path) else images))
    options |= {key: anchored(options[key]) for key in ("model", "output", "clouds", "dem") if options.get(key)}
    objects = options.get("objects") or []
    options["objects"] = list(map(anchored, [objects] if isinstance(objects, str | Path) else objects))
    options["layers"] = {name: anchored(place) for name, place in (options.get("layers") or {}).items()}
    output = to_location(options["output"])
    inputs = [
        *options["images"],
        *options["objects"],
        *options["layers"].values(),
        *(options.get(key) for key in ("model", "clouds", "dem")),
    ]
    places = [*inputs, str(output.parent)]
    return needs.local(
        own for own in places if isinstance(own, str) and own not in ("auto", "none") and not is_model_uri(own)
    )


def _follow(jobs: Jobs, job_id: str, detach: bool) -> dict[str, Any]:
    shown = 0
    for facts, lines in jobs.watch(job_id):
        refusal = next((number for number, line in enumerate(lines) if line.startswith("Error: ")), None)
        end = len(lines) if STARTED in lines else refusal
        for line in lines[shown:end]:
            progress.relay(line)
            shown += 1
        if STARTED not in lines and facts["exit_code"] == 2:
            raise UserError("\n".join(lines[shown:]).removeprefix("Error: "))
        if detach and STARTED in lines:
            break
    return facts
