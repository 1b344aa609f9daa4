"""What the commands share."""

from pathlib import Path

from landtree.config.job import Job

JobSource = Job | str | Path


def as_job(job: JobSource) -> Job:
    """Loads a job file. A `Job` is returned as it is."""
    return job if isinstance(job, Job) else Job.load(job)
