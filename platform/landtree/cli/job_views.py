"""A cluster's jobs, for people."""

from rich.console import Console

from landtree.cli.views import Result, lines, new_table


def status(console: Console, result: Result) -> None:
    code = f" (exit status {result['exit_code']})" if result["exit_code"] else ""
    lines(console, f"{result['job_id']} {result['status']}{code}", *filter(None, [result.get("last_line")]))


def submitted(console: Console, result: Result) -> None:
    status(console, result)
    if result["exit_code"] is None:
        lines(console, f"Follow it with: landtree jobs logs {result['job_id']} --follow")


def listed(console: Console, result: Result) -> None:
    table = new_table("Job", "Status", "Started (UTC)")
    for job in result["jobs"]:
        table.add_row(job["job_id"], job["status"], (job["started"] or "")[:16].replace("T", " "))
    console.print(table if result["jobs"] else "The cluster has no jobs.")


def logs(console: Console, result: Result) -> None:
    lines(console, result["logs"])
