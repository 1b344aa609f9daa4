"""What `submit` and the `jobs` commands print."""

from rich.console import Console

from landtree.cli.views.common import new_table, print_lines
from landtree.commands.results import JobLogsResult, JobStatusResult, ListJobsResult
from landtree.submission.results import JobInfo


def print_status(console: Console, job: JobInfo) -> None:
    line = f"{job['job_id']} {job['status']}"
    if job["exit_code"]:
        line += f" (exit status {job['exit_code']})"
    print_lines(console, line)


def print_progress(console: Console, result: JobStatusResult) -> None:
    print_status(console, result)
    if result["last_line"]:
        print_lines(console, result["last_line"])


def print_submission(console: Console, job: JobInfo) -> None:
    print_status(console, job)
    if job["exit_code"] is None:
        print_lines(console, f"Follow it with: landtree jobs logs {job['job_id']} --follow")


def print_jobs(console: Console, result: ListJobsResult) -> None:
    if not result["jobs"]:
        console.print("The cluster has no jobs.")
        return
    table = new_table("Job", "Status", "Started (UTC)")
    for job in result["jobs"]:
        started_to_the_minute = (job["started"] or "")[:16].replace("T", " ")
        table.add_row(job["job_id"], job["status"], started_to_the_minute)
    console.print(table)


def print_logs(console: Console, result: JobLogsResult) -> None:
    print_lines(console, result["logs"])
