"""`landtree jobs`."""

from typing import Any

from landtree.submission.client import Jobs
from landtree.utils import progress


def list_jobs(*, address: str | None = None) -> dict[str, Any]:
    """The cluster's submitted jobs, the newest first."""
    return {"jobs": Jobs(address).listed()}


def job_status(job_id: str, *, address: str | None = None) -> dict[str, Any]:
    """`last_line` tells how far a running job is, or what it waits for. A finished one has its `result`."""
    facts, lines = Jobs(address).state(job_id)
    return facts | {"last_line": next(filter(str.strip, reversed(lines)), None)}


def job_logs(job_id: str, *, address: str | None = None, follow: bool = False) -> dict[str, Any]:
    """With `follow`, the lines are also passed on as they come, until the job ends."""
    jobs, shown = Jobs(address), 0
    for facts, lines in jobs.watch(job_id) if follow else [jobs.state(job_id)]:  # noqa: B007
        for line in lines[shown:] if follow else ():
            progress.relay(line)
        shown = len(lines)
    return facts | {"logs": "\n".join(lines)}


def stop_job(job_id: str, *, address: str | None = None) -> dict[str, Any]:
    """Returns when it has ended. Submitting the same command again resumes it."""
    jobs = Jobs(address)
    jobs.stop(job_id)
    *_, (facts, _) = jobs.watch(job_id)
    return facts
