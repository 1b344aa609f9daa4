"""What both executors promise, and how one is chosen."""

import copy
import subprocess
import sys
import time
from contextlib import closing

import pytest
import torch

import landtree
from landtree.distributed import session
from landtree.distributed.choice import RAY_START_SECONDS, choose_executor
from landtree.distributed.machine import machine_cores
from landtree.distributed.ray_data import RayExecutor
from landtree.inference.placement import NetworkWork, executor_for
from tests.generated import BANDS, fields, image_of, load_job, trained_model, write_raster, write_site


@pytest.fixture(params=[pytest.param(True, id="local"), pytest.param(False, id="ray", marks=pytest.mark.ray)])
def executor(request):
    return choose_executor(local=request.param)


def test_results_keep_the_order_of_their_tasks(executor):
    def slow_first(number):
        time.sleep(0.1 if number == 0 else 0)
        return number**2

    assert list(executor.map(slow_first, range(30))) == [number**2 for number in range(30)]
    assert list(executor.map(slow_first, [])) == []


def test_a_users_error_keeps_its_kind_and_follows_the_earlier_results(executor):
    def read(number):
        if number == 2:
            raise landtree.UnreadableFileError("Cannot read 2.")
        return number

    results = executor.map(read, range(5))
    assert [next(results), next(results)] == [0, 1]
    with pytest.raises(landtree.UnreadableFileError, match=r"^Cannot read 2\.$"):
        next(results)


def test_streamed_pieces_name_their_task_and_reach_a_server(executor, tmp_path):
    class Counter:
        count = 0

        def __call__(self, letter):
            self.count += 1
            return letter.upper()

        def close(self):
            (tmp_path / "count").write_text(str(self.count))

    with closing(executor.serve(Counter())) as handle:
        pieces = list(executor.stream(handle.map, ["ab", "c"]))
    assert sorted(pieces) == [(0, "A"), (0, "B"), (1, "C")]
    assert (tmp_path / "count").read_text() == "3"


def test_the_local_executor_starts_few_tasks_after_an_error():
    started = []

    def fail_first(number):
        started.append(number)
        raise landtree.DataError("No.")

    with pytest.raises(landtree.DataError):
        list(choose_executor(local=True).map(fail_first, range(1000)))
    assert len(started) < 40


def test_the_local_executor_refuses_a_gpu_that_it_lacks(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert choose_executor(local=True).pool(tasks=9).gpus == 0
    with pytest.raises(landtree.ClusterError, match="torch finds none"):
        choose_executor(local=True, device="gpu").pool(tasks=1)
    with pytest.raises(landtree.ConfigError, match="leave --local out"):
        choose_executor(local=True, accelerator="A10G").pool(tasks=1)


@pytest.mark.parametrize(
    ("local", "seconds", "address", "accelerator", "uses_ray"),
    [
        (None, 1, "", None, False),
        (None, 1, "local", None, False),
        (None, 2 * RAY_START_SECONDS, "", None, True),
        (None, 1, "auto", None, True),
        (None, 1, "", "A10G", True),
        (False, 1, "", None, True),
        (True, 10_000, "auto", None, False),
    ],
)
def test_only_small_work_without_a_cluster_leaves_ray_out(monkeypatch, local, seconds, address, accelerator, uses_ray):
    monkeypatch.setenv("RAY_ADDRESS", address)
    assert choose_executor(local, accelerator=accelerator).for_work(seconds).uses_ray == uses_ray


@pytest.mark.ray
def test_landtrees_own_ray_is_no_named_cluster_but_the_callers_is(monkeypatch):
    session.ensure_ray()
    assert not session.is_cluster_named()
    monkeypatch.setattr(session, "_embedded", None)  # As after the caller's own `ray.init`.
    assert session.is_cluster_named()


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    site = write_site(tmp_path_factory.mktemp("executors"))
    return trained_model(load_job(site, "train.epochs=1"), site), site


def test_a_costly_network_goes_to_ray_where_a_cheap_one_does_not(trained):
    model, auto = copy.deepcopy(trained[0]), choose_executor(local=None)
    assert not executor_for(auto, [NetworkWork(model, chips=1000, side=16)]).uses_ray
    assert executor_for(auto, [NetworkWork(model, chips=10**7, side=16)]).uses_ray
    model.network.register_forward_pre_hook(lambda _, inputs: time.sleep(0.002 * len(inputs[0])))
    assert executor_for(auto, [NetworkWork(model, chips=10_000, side=16)]).uses_ray


def test_a_network_is_timed_on_few_pixels_whatever_the_window(trained):
    model, shapes = copy.deepcopy(trained[0]), []
    model.network.register_forward_pre_hook(lambda _, inputs: shapes.append(tuple(inputs[0].shape)))
    assert NetworkWork(model, chips=1, side=4096).time_network() > 0
    assert set(shapes) == {(1, 4, 128, 128)}


def test_many_tiny_scenes_go_to_ray(trained, tmp_path, monkeypatch):
    def reached_ray(*_, **__):
        raise ConnectionError

    monkeypatch.setattr(RayExecutor, "pool", reached_ray)
    for number in range(200):
        write_raster(tmp_path / "in" / f"{number}.tif", image_of(fields(4, 4)), names=BANDS)
    assert landtree.predict(trained[0], tmp_path / "in" / "0.tif", tmp_path / "out")["outputs"]
    with pytest.raises(ConnectionError):
        landtree.predict(trained[0], tmp_path / "in", tmp_path / "out")


def test_local_work_leaves_the_callers_model_and_threads_alone(trained, tmp_path):
    model, site = copy.deepcopy(trained[0]), trained[1]
    model.network.train().half()
    model.network.register_forward_pre_hook(lambda *_: pytest.fail("The caller's network ran."))
    threads = torch.get_num_threads()
    torch.set_num_threads(machine_cores() + 1)
    try:
        landtree.predict(model, site / "image.tif", tmp_path / "maps", local=True)
        assert torch.get_num_threads() == machine_cores() + 1
    finally:
        torch.set_num_threads(threads)
    assert landtree.evaluate(model, load_job(site), workspace=tmp_path, local=True)["test"]["samples"]
    assert model.network.training


@pytest.mark.long
def test_small_work_never_imports_ray(site):
    script = """
import sys, landtree
landtree.prepare("job.yaml")
uri = landtree.train("job.yaml", local=True)["model_uri"]
print(landtree.evaluate(uri, "job.yaml")["test"]["levels"][-1]["oa"] > 0.9)
print(len(landtree.predict(uri, "image.tif", "maps")["outputs"]), "ray" in sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=site, capture_output=True, text=True)
    assert done.stdout.split() == ["True", "4", "False"], done.stderr
