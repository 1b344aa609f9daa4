"""The results of `submit` and of the `jobs` commands."""

from typing import TypedDict

from landtree.submission.results import JobInfo, JobOutcome


class SubmitResult(JobOutcome):
    """The job that `submit` started: at its end or, with `detach`, once the cluster has passed its checks."""


class ListJobsResult(TypedDict):
    """The jobs that `list_jobs` found."""

    jobs: list[JobInfo]
    """Newest first."""


class JobStatusResult(JobOutcome):
    """How far a job is."""

    last_line: str | None
    """The last line of its log, which tells its progress or what it waits for."""


class JobLogsResult(JobOutcome):
    """A job with all that it has printed."""

    logs: str


class StopJobResult(JobOutcome):
    """The job that `stop_job` ended."""
