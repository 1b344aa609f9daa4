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
        self._place, self._target, self._open = (host, free_ports(1)[0]), urlsplit(url).port, set()
        self.url, self._stall, self.stalled = f"http://{host}:{self._place[1]}", None, threading.Event()
        self.start()

    def start(self):
        listener = socket.create_server(self._place)
        self._open.add(listener)
        threading.Thread(target=self._accept, args=[listener], daemon=True).start()

    def stop(self):
        while self._open:
            with suppress(OSError), self._open.pop() as own:
                own.shutdown(socket.SHUT_RDWR)

    def stall_once(self, request):
        """Of the next request that starts so, only the head and a little of the body arrive."""
        self._stall = request

    def _accept(self, listener):
        with suppress(OSError):
            while True:
                ends = [listener.accept()[0], socket.create_connection(("127.0.0.1", self._target))]
                self._open.update(ends)
                for pair in (ends, ends[::-1]):
                    pair[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._pass_on, args=pair, daemon=True).start()

    def _pass_on(self, source, target):
        allowed = None
        with suppress(OSError):
            while data := source.recv(2**16):
                if self._stall and self._stall.match(data):
                    self._stall, allowed = None, len(data.partition(b"\r\n\r\n")[0]) + 1000
                target.sendall(data[:allowed])
                if allowed is not None and (allowed := max(0, allowed - len(data))) == 0:
                    self.stalled.set()
        for own in (source, target):
            self._open.discard(own)
            with suppress(OSError), own:
                own.shutdown(socket.SHUT_RDWR)


class Loopback:
    host, environment = "127.0.0.1", {}

    def new_machine(self):
        return {"host": self.host, "prefix": ()}

    def close(self):
        pass


class Namespaces:
    """A bridge, and on it a network namespace with its own address for each machine."""

    host, environment = "10.77.0.1", {"GLOO_SOCKET_IFNAME": "eth0", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "1"}

    def __init__(self):
        self._bridge, self._names = f"lt{uuid.uuid4().hex[:6]}", []
        _ip(
            f"link add {self._bridge} type bridge",
            f"addr add {self.host}/24 dev {self._bridge}",
            f"link set {self._bridge} up",
        )

    def new_machine(self):
        name, host = f"{self._bridge}-{len(self._names)}", f"10.77.0.{10 + len(self._names)}"
        self._names.append(name)
        _ip(f"netns add {name}", f"link add {name} type veth peer name eth0 netns {name}")
        _ip(f"link set {name} master {self._bridge} up", f"-n {name} addr add {host}/24 dev eth0")
        _ip(f"-n {name} link set eth0 up", f"-n {name} link set lo up")
        return {"host": host, "prefix": ("ip", "netns", "exec", name)}

    def close(self):
        _ip(*(f"netns del {name}" for name in self._names), f"link del {self._bridge}")


def _ip(*commands):
    for command in commands:
        subprocess.run(["ip", *command.split()], check=True)


@contextmanager
def postgres():
    """Debian's, as the user `postgres`, on a socket in a private folder."""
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
