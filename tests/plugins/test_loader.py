import os
import subprocess
import sys
from pathlib import Path

PLUGIN = Path(__file__).parents[1] / "models" / "plugin.py"


def test_an_installed_package_announces_its_method_and_backbone(site):
    (site / "mine.py").write_text(PLUGIN.read_text())
    (info := site / "mine-1.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: mine\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[landtree.plugins]\nmine = mine\n")
    parts = "model={method: coarse-first, backbone: two-convolutions}"
    command = [sys.executable, "-m", "landtree", "check", "job.yaml", parts]
    paths = os.pathsep.join(filter(None, [str(site), os.environ.get("PYTHONPATH")]))
    done = subprocess.run(command, cwd=site, env=os.environ | {"PYTHONPATH": paths}, capture_output=True, text=True)
    assert done.returncode == 0 and "The job is valid" in done.stdout, done.stderr
