"""A cluster's Jobs API: reaching it with Ray's token, and following a job."""

import logging
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from importlib.metadata import requires
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import requests
from packaging.requirements import Requirement
from ray.job_submission import JobSubmissionClient

from landtree.distributed.session import environment
from landtree.errors import ExecutionError, UserError, redact_urls
from landtree.submission.messages import split_log
from landtree.submission.request import ENTRYPOINT
from landtree.utils import progress

USUAL_ADDRESS = "http://127.0.0.1:8265"
_SECONDS_WITHOUT_THE_HEAD = 120


class _Client(JobSubmissionClient):
    def _do_request(self, method: str, endpoint: str, **arguments: Any) -> Any:
        return super()._do_request(method, endpoint, timeout=(10, 300), **arguments)


class Jobs:
    def __init__(self, address: str | None) -> None:
        from_ray = os.environ.get("RAY_API_SERVER_ADDRESS") or os.environ.get("RAY_ADDRESS", "")
        address = address or (from_ray if from_ray.startswith("http") else USUAL_ADDRESS)
        self.address = (address if "://" in address else f"http://{address}").rstrip("/")
        if urlsplit(self.address).scheme not in ("http", "https"):
            raise UserError(f"The address is that of the head's dashboard, such as {USUAL_ADDRESS}.")
        headers, self.ray_version = self._greet()
        logging.getLogger("ray.dashboard.modules.dashboard_sdk").setLevel(logging.ERROR)
        # Ray's client prefers this variable to its argument.
        with environment({"RAY_API_SERVER_ADDRESS": self.address}):
            self._client = _Client(self.address, headers=headers)

    def _greet(self) -> tuple[dict[str, str], str]:
        """The token is sent only to a server that asks for one."""
        headers: dict[str, str] = {}
        if (answer := self._version(headers)).status_code == 401:
            headers = {"Authorization": f"Bearer {_token(self.address)}"}
            place = urlsplit(self.address)
            if place.scheme == "http" and place.hostname not in ("127.0.0.1", "localhost", "::1"):
                progress.warn(f"The token travels to {place.hostname} unencrypted. Use a tunnel, or https.")
            answer = self._version(headers)
        if answer.status_code in (401, 403):
            raise UserError(f"The cluster at {self.address} refuses the token. Set RAY_AUTH_TOKEN to its own.")
        try:
            return headers, answer.json()["ray_version"]
        except (ValueError, KeyError, TypeError):
            raise UserError(f"{self.address} is no Ray dashboard. Its usual port is 8265.") from None

    def _version(self, headers: dict[str, str]) -> requests.Response:
        try:
            return requests.get(f"{self.address}/api/version", headers=headers, timeout=20, allow_redirects=False)
        except requests.RequestException as error:
            raise UserError(
                f"Cannot reach Ray's dashboard at {self.address} ({type(error).__name__}). "
                "Check --address, and that the tunnel to the head is open."
            ) from None

    def require_ray(self) -> None:
        needed = next(own for own in map(Requirement, requires("landtree") or ()) if own.name == "ray").specifier
        if not needed.contains(self.ray_version, prereleases=True):
            raise UserError(f"The cluster has Ray {self.ray_version}, and this landtree needs Ray {needed}.")

    def start(self, job_id: str, folder: Path, title: str) -> None:
        runtime = {"working_dir": str(folder), "env_vars": {"PYTHONUNBUFFERED": "1", "PYTHONUTF8": "1"}}
        self._client.submit_job(
            entrypoint=ENTRYPOINT, submission_id=job_id, runtime_env=runtime, metadata={"landtree": title}
        )

    def listed(self) -> list[dict[str, Any]]:
        """The newest first."""
        submitted = [own for own in self._client.list_jobs() if own.submission_id]
        return list(map(_facts, sorted(submitted, key=lambda own: -(own.start_time or 0))))

    def state(self, job_id: str) -> tuple[dict[str, Any], list[str]]:
        """The job's facts, with its `result`, and its log. The log is read last, so an ended job's is whole."""
        with self._known(job_id):
            details = self._client.get_job_info(job_id)
            lines, result = split_log(self._client.get_job_logs(job_id))
        facts = _facts(details)
        if facts["status"] == "FAILED" and details.driver_exit_code is None:
            lines += redact_urls(details.message or "").splitlines()
        return facts | {"result": result}, lines

    def stop(self, job_id: str) -> None:
        with self._known(job_id):
            self._client.stop_job(job_id)

    def watch(self, job_id: str) -> Iterator[tuple[dict[str, Any], list[str]]]:
        """The job's state every second until it ends, also across a short break of the connection."""
        heard = time.monotonic()
        while True:
            try:
                facts, lines = self.state(job_id)
            except requests.RequestException:
                if time.monotonic() - heard > _SECONDS_WITHOUT_THE_HEAD:
                    raise ExecutionError(
                        f"Lost the head. The job may go on: landtree jobs logs {job_id} --follow"
                    ) from None
            else:
                heard = time.monotonic()
                yield facts, lines
                if facts["exit_code"] is not None:
                    return
            time.sleep(1)

    @contextmanager
    def _known(self, job_id: str) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            if "status code 404" not in str(error):
                raise
            raise UserError(f"The cluster has no job '{job_id}'. `landtree jobs list` shows what there is.") from None


def _token(address: str) -> str:
    if token := os.environ.get("RAY_AUTH_TOKEN", "").strip():
        return token
    file = Path(os.environ.get("RAY_AUTH_TOKEN_PATH") or Path.home() / ".ray" / "auth_token")
    if not file.is_file():
        raise UserError(f"The cluster at {address} needs a token. Set RAY_AUTH_TOKEN, or put it in {file}.")
    return file.read_text().strip()


def _facts(details: Any) -> dict[str, Any]:
    status, code = details.status.value, details.driver_exit_code
    # As a shell tells of a signal.
    code = {"SUCCEEDED": 0, "STOPPED": 143, "FAILED": 128 - code if code and code < 0 else code or 1}.get(status)
    times = {"started": details.start_time, "ended": details.end_time}
    return {
        "job_id": details.submission_id,
        "status": status,
        "exit_code": code,
        "command": (details.metadata or {}).get("landtree") or redact_urls(details.entrypoint),
        **{name: own and datetime.fromtimestamp(own // 1000, UTC).isoformat() for name, own in times.items()},
    }
