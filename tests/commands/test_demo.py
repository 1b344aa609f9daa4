import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from PIL import Image

import landtree
from landtree.commands import demo

ROOT = Path(__file__).parents[2]


@pytest.mark.ray
def test_the_demo_chooses_on_ray_maps_and_draws(tmp_path, monkeypatch):
    monkeypatch.setattr(demo, "_JOB", demo._JOB + "auto: {effort: quick}\ntrain: {steps: 60}\n")
    result = landtree.demo(workspace=tmp_path)
    assert result["workers"][0]["chips_fetched"]["train"] and result["workers"][0]["node"] != "local"
    assert [candidate["name"] for candidate in result["candidates"]] == ["forest", "context"]
    # Always answering the commonest class is right for about a quarter of the labels.
    assert result["test"]["levels"][2]["oa"] > 0.55 and result["test"]["inconsistent"] == 0
    assert [Path(output).name for output in result["outputs"]] == [
        *(f"level{n}.tif" for n in (1, 2, 3)),
        "confidence.tif",
    ]
    assert len(Image.open(result["picture"]).getcolors(2**16)) > 16


def test_the_wheel_holds_the_whole_package(tmp_path):
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, ROOT], check=True)
    packed = set(zipfile.ZipFile(next(tmp_path.glob("*.whl"))).namelist())
    files = [file for file in (ROOT / "platform").rglob("*.*") if file.is_file() and file.suffix != ".pyc"]
    assert {str(file.relative_to(ROOT / "platform")) for file in files} <= packed


@pytest.mark.parametrize(
    ("name", "labelled", "classes"),
    [
        ("corine-lanjaron", 621 * 394, 20),
        ("eurosat-rgb", 6000, 10),
        ("s2-slovenia", 9945, 5),
        ("s2-terramesh", 5 * 224**2, 8),
    ],
)
def test_example_jobs_on_their_real_data(real_data, tmp_path, name, labelled, classes):
    text = (ROOT / "jobs" / f"{name}.yaml").read_text().replace("../../shared/data", str(real_data))
    (tmp_path / "job.yaml").write_text(text.replace("taxonomies/", f"{ROOT}/jobs/taxonomies/"))
    counts = [counted["count"] for counted in landtree.check(tmp_path / "job.yaml")["classes"] if counted["count"]]
    assert (sum(counts), len(counts)) == (labelled, classes)
