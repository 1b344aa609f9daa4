"""The types of what a cluster tells about a submitted job."""

from typing import Any, TypedDict


class JobInfo(TypedDict):
    """A submitted job."""

    job_id: str
    status: str
    """`PENDING`, `RUNNING`, `SUCCEEDED`, `FAILED` or `STOPPED`."""
    exit_code: int | None
    """None until it has ended."""
    command: str
    started: str | None
    """In ISO 8601 and UTC, as is `ended`."""
    ended: str | None


class JobOutcome(JobInfo):
    """A submitted job with its result."""

    result: dict[str, Any] | None
    """What its command returned, such as a `TrainResult`. None until then."""
