"""What lies between the nodes: a relay that a test can cut, and for `make test-cluster` namespaces and PostgreSQL."""

import os
import shutil
import socket
import subprocess
import tempfile
import threading
import uuid
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.parse import urlsplit

from cluster.local import free_ports


class Relay:
    """Passes TCP on to a server on loopback."""

    def __init__(self, host, url):
        port = free_ports(1)[0]
        self.url = f"http://{host}:{port}"
        self.stalled = threading.Event()
        self._address = (host, port)
        self._server_port = urlsplit(url).port
        self._sockets = set()
        self._stall_pattern = None
        self.start()

    def start(self):
        listener = socket.create_server(self._address)
        self._sockets.add(listener)
        threading.Thread(target=self._accept, args=[listener], daemon=True).start()

    def stop(self):
        """Stops listening, and cuts the open connections."""
        while self._sockets:
            _shut_down(self._sockets.pop())

    def stall_once(self, pattern):
        """Lets only the head and a little of the body arrive, of the next request that matches."""
        self._stall_pattern = pattern

    def _accept(self, listener):
        with suppress(OSError):
            while True:
                client, _ = listener.accept()
                server = socket.create_connection(("127.0.0.1", self._server_port))
                self._sockets.update([client, server])
                for source, target in ((client, server), (server, client)):
                    source.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._forward, args=[source, target], daemon=True).start()

    def _forward(self, source, target):
        bytes_left = None  # No limit, unless a request is being stalled.
        with suppress(OSError):
            while data := source.recv(2**16):
                if self._stall_pattern and self._stall_pattern.match(data):
                    self._stall_pattern = None
                    head = data.partition(b"\r\n\r\n")[0]
                    bytes_left = len(head) + 1000
                target.sendall(data[:bytes_left])
                if bytes_left is not None:
                    bytes_left = max(0, bytes_left - len(data))
                    if bytes_left == 0:
                        self.stalled.set()
        for connection in (source, target):
            self._sockets.discard(connection)
            _shut_down(connection)


def _shut_down(connection):
    with suppress(OSError), connection:
        connection.shutdown(socket.SHUT_RDWR)


class Loopback:
    """All machines share one address."""

    host = "127.0.0.1"

    def __init__(self):
        self.environment = {}

    def new_machine(self):
        return {"host": self.host, "prefix": ()}


class Namespaces:
    """A bridge, and on it a network namespace with an address for each machine."""

    host = "10.77.0.1"

    def __init__(self):
        self.environment = {"GLOO_SOCKET_IFNAME": "eth0", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "1"}
        self._bridge = f"lt{uuid.uuid4().hex[:6]}"
        self._names = []
        _ip(f"link add {self._bridge} type bridge")
        _ip(f"addr add {self.host}/24 dev {self._bridge}")
        _ip(f"link set {self._bridge} up")

    def new_machine(self):
        number = len(self._names)
        name = f"{self._bridge}-{number}"
        host = f"10.77.0.{10 + number}"
        self._names.append(name)
        _ip(f"netns add {name}")
        _ip(f"link add {name} type veth peer name eth0 netns {name}")
        _ip(f"link set {name} master {self._bridge} up")
        _ip(f"-n {name} addr add {host}/24 dev eth0")
        _ip(f"-n {name} link set eth0 up")
        _ip(f"-n {name} link set lo up")
        return {"host": host, "prefix": ("ip", "netns", "exec", name)}

    def close(self):
        for name in self._names:
            _ip(f"netns del {name}")
        _ip(f"link del {self._bridge}")


def _ip(command):
    subprocess.run(["ip", *command.split()], check=True)


@contextmanager
def postgres():
    """Runs Debian's PostgreSQL as the user `postgres`, on a socket in a private folder, and yields its URL."""
    programs = max(Path("/usr/lib/postgresql").glob("*/bin"))
    with tempfile.TemporaryDirectory() as folder:
        shutil.chown(folder, "postgres")

        def run(program, *arguments):
            command = [programs / program, "-D", f"{folder}/data", *arguments]
            subprocess.run(command, user="postgres", cwd=folder, env={"PATH": os.defpath}, check=True)

        run("initdb", "--auth=trust", "--encoding=UTF8", "--no-sync")
        run("pg_ctl", "-w", "-l", f"{folder}/log", "-o", f"-k {folder} -h ''", "start")
        try:
            yield f"postgresql+psycopg2://postgres@/postgres?host={folder}"
        finally:
            run("pg_ctl", "-m", "immediate", "stop")
