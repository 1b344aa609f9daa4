"""A Ray cluster of several nodes on this machine: python -m cluster.local [--workers 2] [--cpus 1] [--gpus 0]

Each node is its own `ray start`, with its own home, working and temporary folders. Ray listens on loopback and needs
a token. The GPUs are only counted, which is enough to try out scheduling.
"""

import argparse
import json
import os
import secrets
import shutil
import signal
import site
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from http.client import HTTPConnection
from pathlib import Path

import psutil

_SETTINGS = {
    "RAY_AUTH_MODE": "token",
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_worker_niceness": "0",
    "RAY_TRAIN_ENABLE_PREEMPTION_WATCHER": "0",
    "PYTHONUSERBASE": site.getuserbase(),
}
_ON_LOOPBACK = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
}
# Ray keeps to loopback only in its mode for one node, in which `ray start` will not join a head.
_RAY_ON_LOOPBACK = """
from ray._private import ray_constants, services
from ray.scripts.scripts import main
ray_constants.ENABLE_RAY_CLUSTER, services.get_node_ip_address = True, lambda *_: "127.0.0.1"
main()
"""


def free_ports(count: int) -> list[int]:
    with ExitStack() as stack:
        return [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]


@dataclass
class Node:
    folder: Path
    process: subprocess.Popen

    def kill(self) -> None:
        """All its processes at once, as when a machine is lost."""
        with suppress(psutil.Error):
            own = psutil.Process(self.process.pid)
            for process in [own, *own.children(recursive=True)]:
                with suppress(psutil.Error):
                    process.kill()
        self.process.wait()


class LocalCluster:
    """`prefix`, here and for a worker, is a command to start the node under, such as one that enters a namespace."""

    def __init__(self, environment: dict[str, str] | None = None, host: str = "127.0.0.1", prefix: Sequence[str] = ()):
        # Ray's sockets lie far below this, and a socket's path is short.
        self.folder, self.nodes = Path(tempfile.mkdtemp(prefix="lc-", dir="/tmp")), list[Node]()
        self.host, self.prefix, (self.port, self.dashboard_port) = host, prefix, free_ports(2)
        self.token_file = self.folder / "token"
        self.token_file.write_text(secrets.token_hex(32))
        self.environment = os.environ | _SETTINGS | (_ON_LOOPBACK if host == "127.0.0.1" else {}) | (environment or {})
        self.environment["RAY_AUTH_TOKEN_PATH"] = str(self.token_file)

    @property
    def url(self) -> str:
        return f"http://{self.host}:{self.dashboard_port}"

    def __enter__(self) -> "LocalCluster":
        head = ["--head", f"--port={self.port}", f"--dashboard-port={self.dashboard_port}", "--num-cpus=0"]
        try:
            self._start(
                [*head, f"--dashboard-host={self.host}", f"--ray-client-server-port={free_ports(1)[0]}"],
                self.host,
                self.prefix,
            )
            self._wait_for_the_dashboard()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        for node in reversed(self.nodes):
            node.kill()
        shutil.rmtree(self.folder, ignore_errors=True)

    def add_worker(
        self, cpus: int = 1, gpus: int = 0, accelerator: str = "", host: str = "", prefix: Sequence[str] = ()
    ) -> Node:
        resources = json.dumps({f"accelerator_type:{accelerator}": 1} if accelerator else {})
        options = [f"--num-cpus={cpus}", f"--num-gpus={gpus}", f"--resources={resources}"]
        return self._start([f"--address={self.host}:{self.port}", *options], host or self.host, prefix)

    def _start(self, options: list[str], host: str, prefix: Sequence[str]) -> Node:
        folder = self.folder / str(len(self.nodes))
        for name in ("home", "work", "tmp"):
            (folder / name).mkdir(parents=True)
        # Without this file, a head asks the clouds' metadata addresses where it runs.
        (folder / "home" / "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
        ray = ["-c", _RAY_ON_LOOPBACK] if host == "127.0.0.1" else ["-m", "ray.scripts.scripts"]
        command = [*prefix, sys.executable, *ray, "start", "--block", *options]
        command += [f"--node-ip-address={host}", f"--temp-dir={folder}/r", f"--object-store-memory={2**29}"]
        command += ["--min-worker-port=0", "--max-worker-port=0", f"--dashboard-agent-listen-port={free_ports(1)[0]}"]
        private = {"HOME": str(folder / "home"), "TMPDIR": str(folder / "tmp"), "LANDTREE_NODE_FOLDER": str(folder)}
        with (folder / "log").open("w") as log:
            streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log, "start_new_session": True}
            process = subprocess.Popen(command, cwd=folder / "work", env=self.environment | private, **streams)
        self.nodes.append(Node(folder, process))
        self._wait(lambda: "Ray runtime started" in (folder / "log").read_text())
        return self.nodes[-1]

    def _wait_for_the_dashboard(self) -> None:
        def answers() -> bool:
            with suppress(OSError):
                connection = HTTPConnection(self.host, self.dashboard_port, timeout=5)
                connection.request("GET", "/api/version")
                return connection.getresponse().status in (200, 401)
            return False

        self._wait(answers)

    def _wait(self, is_ready) -> None:
        node, deadline = self.nodes[-1], time.monotonic() + 180
        while not is_ready():
            if node.process.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"A node did not start:\n{(node.folder / 'log').read_text()[-3000:]}")
            time.sleep(0.1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("workers", 2), ("cpus", 1), ("gpus", 0)):
        parser.add_argument(f"--{name}", type=int, default=default)
    given = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), LocalCluster() as cluster:
        for _ in range(given.workers):
            cluster.add_worker(given.cpus, given.gpus)
        print(f"export RAY_API_SERVER_ADDRESS={cluster.url} RAY_AUTH_TOKEN_PATH={cluster.token_file}", flush=True)
        print("The cluster runs until Ctrl-C.", file=sys.stderr)
        signal.pause()


if __name__ == "__main__":
    main()
