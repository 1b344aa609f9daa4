"""The files in cluster/, against their tools' schemas."""

import json
import re
import subprocess
import sys
from importlib.metadata import requires
from pathlib import Path

import jsonschema
import kubernetes_validate
import pytest
import ray
import yaml
from packaging.requirements import Requirement

from tests.programs import require_program

FOLDER = Path(__file__).parents[2] / "cluster"
PINS = dict(line.split("==") for line in (FOLDER / "constraints.txt").read_text().splitlines()[1:])


def load(name):
    return yaml.safe_load((FOLDER / name).read_text())


def tool(name, *arguments):
    done = subprocess.run([Path(sys.executable).with_name(name), *arguments], capture_output=True, text=True)
    return done.returncode, done.stdout + done.stderr


@pytest.mark.parametrize(
    ("linter", "arguments", "cure"),
    [("dockerfile-utils", ["lint"], "Run `make tools`"), ("hadolint", [], "Install it")],
)
def test_a_linter_accepts_the_dockerfile(linter, arguments, cure):
    command = [require_program(linter, cure), *arguments, FOLDER / "Dockerfile"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stdout + done.stderr) == (0, "")


def test_the_image_pins_every_dependency():
    for needed in map(Requirement, requires("landtree")):
        assert needed.marker or PINS[needed.name] in needed.specifier


def test_kuberay():
    spec = load("kuberay/ray-cluster.yaml")["spec"]
    assert spec == load("kuberay/ray-job.yaml")["spec"]["rayClusterSpec"] and spec["rayVersion"] == PINS["ray"]
    assert (spec["authOptions"]["mode"], spec["headGroupSpec"]["serviceType"]) == ("token", "ClusterIP")
    groups = [spec["headGroupSpec"], *spec["workerGroupSpecs"]]
    pods = [{"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "ray"}, **own["template"]} for own in groups]
    for document in (*pods, load("kuberay/network-policy.yaml")):
        kubernetes_validate.validate(document, kubernetes_validate.latest_version(), strict=True)


def test_the_aws_launcher():
    config = load("aws.yaml")
    jsonschema.validate(config, json.loads((Path(ray.__file__).parent / "autoscaler" / "ray-schema.json").read_text()))
    assert config["provider"]["use_internal_ips"] and "--env RAY_AUTH_MODE=token" in config["docker"]["run_options"]
    spot = {
        name for name, own in config["available_node_types"].items() if "InstanceMarketOptions" in own["node_config"]
    }
    assert spot == {"cpu", "gpu"}


def test_compose_keeps_to_loopback_and_holds_no_secret():
    status, output = tool("check-jsonschema", "--builtin-schema=vendor.compose-spec", FOLDER / "compose.yaml")
    assert status == 0, output
    for service in load("compose.yaml")["services"].values():
        assert all(port.startswith("${SERVICES_ADDRESS:-127.0.0.1}:") for port in service.get("ports", ()))
        assert all("${" in value for name, value in service["environment"].items() if re.search("KEY|PASS|URI", name))
