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


@pytest.mark.parametrize(
    ("linter", "arguments", "advice"),
    [("dockerfile-utils", ["lint"], "Run `make tools`"), ("hadolint", [], "Install it")],
)
def test_a_linter_accepts_the_dockerfile(linter, arguments, advice):
    command = [require_program(linter, advice), *arguments, FOLDER / "Dockerfile"]
    process = subprocess.run(command, capture_output=True, text=True)
    assert (process.returncode, process.stdout + process.stderr) == (0, "")


def test_the_image_pins_every_dependency():
    for requirement in map(Requirement, requires("landtree")):
        assert requirement.marker or PINS[requirement.name] in requirement.specifier


def test_kuberay():
    spec = load("kuberay/ray-cluster.yaml")["spec"]
    assert spec == load("kuberay/ray-job.yaml")["spec"]["rayClusterSpec"] and spec["rayVersion"] == PINS["ray"]
    assert (spec["authOptions"]["mode"], spec["headGroupSpec"]["serviceType"]) == ("token", "ClusterIP")
    groups = [spec["headGroupSpec"], *spec["workerGroupSpecs"]]
    pods = [{"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "ray"}, **group["template"]} for group in groups]
    for document in (*pods, load("kuberay/network-policy.yaml")):
        kubernetes_validate.validate(document, kubernetes_validate.latest_version(), strict=True)


def test_the_aws_launcher():
    config = load("aws.yaml")
    jsonschema.validate(config, json.loads((Path(ray.__file__).parent / "autoscaler" / "ray-schema.json").read_text()))
    assert config["provider"]["use_internal_ips"] and "--env RAY_AUTH_MODE=token" in config["docker"]["run_options"]
    node_types = config["available_node_types"]
    spot = {name for name, node_type in node_types.items() if "InstanceMarketOptions" in node_type["node_config"]}
    assert spot == {"cpu", "gpu"}


def test_compose_keeps_to_loopback_and_holds_no_secret():
    checker = Path(sys.executable).with_name("check-jsonschema")
    command = [checker, "--builtin-schema=vendor.compose-spec", FOLDER / "compose.yaml"]
    process = subprocess.run(command, capture_output=True, text=True)
    assert process.returncode == 0, process.stdout + process.stderr
    for service in load("compose.yaml")["services"].values():
        assert all(port.startswith("${SERVICES_ADDRESS:-127.0.0.1}:") for port in service.get("ports", ()))
        assert all("${" in value for name, value in service["environment"].items() if re.search("KEY|PASS|URI", name))
