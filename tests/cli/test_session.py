"""Commands inside another program, such as a notebook or a test runner."""

import json
import os
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from typer.testing import CliRunner

from landtree.cli.main import app
from landtree.cli.session import run_command
from landtree.distributed.session import ensure_ray, is_embedded, stop_ray
from landtree.utils import progress


def handlers():
    return [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]


def run_as_json(command, **options):
    return run_command(command, None, True, **options)


def test_a_test_runner_gets_the_result_and_the_error_on_their_streams():
    shown = CliRunner().invoke(app, ["taxonomy", "show", "eurosat", "--json"])
    assert (shown.exit_code, len(json.loads(shown.stdout)["classes"])) == (0, 10)
    refused = CliRunner().invoke(app, ["taxonomy", "show", "eurosatt"])
    assert (refused.exit_code, refused.stdout) == (2, "")
    assert refused.stderr.startswith("Error: ") and "eurosat" in refused.stderr


def test_what_libraries_print_is_kept_only_in_the_log_of_a_failure(capfd, tmp_path):
    def chatter_and_fail():
        print("from Python")
        os.write(2, b"from C\n")
        progress.warn("for the user")
        raise KeyError("a fault")

    with pytest.raises(SystemExit, match="1"):
        run_as_json(chatter_and_fail, workspace=str(tmp_path))
    print("afterwards")

    (log,) = tmp_path.glob("logs/*/landtree.log")
    assert all(text in log.read_text() for text in ("from Python", "from C", "Traceback"))
    stdout, stderr = capfd.readouterr()
    assert stdout == "afterwards\n"
    assert stderr == f"Warning: for the user\nFailed: KeyError: 'a fault'\nThe logs are in {log.parent}\n"


def test_the_caller_gets_its_signal_handlers_back_after_a_termination():
    before = handlers()
    with pytest.raises(SystemExit, match="143"):
        run_as_json(lambda: signal.raise_signal(signal.SIGTERM))
    assert handlers() == before


def test_signals_stay_ignored_in_a_process_that_is_about_to_end():
    interrupt, terminate = handlers()
    try:
        run_as_json(dict, owns_process=True)
        assert handlers() == [signal.SIG_IGN, signal.SIG_IGN]
    finally:
        signal.signal(signal.SIGINT, interrupt)
        signal.signal(signal.SIGTERM, terminate)


def test_a_command_runs_outside_the_main_thread():
    with ThreadPoolExecutor(1) as thread:
        assert thread.submit(run_as_json, lambda: {"a": 1}).result() == {"a": 1}


@pytest.mark.ray
def test_a_command_stops_only_the_ray_that_it_started():
    stop_ray()
    run_as_json(ensure_ray)
    assert not is_embedded() and not sys.modules["ray"].is_initialized()
    ensure_ray()
    try:
        run_as_json(ensure_ray)
        assert is_embedded() and sys.modules["ray"].is_initialized()
    finally:
        stop_ray()
