"""Real ramlog processes on loopback, and a bare client for them."""

import contextlib
import json
import os
import random
import shutil
import signal
import socket
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
BINARY = os.environ.get("RAMLOG_TEST_BINARY", str(ROOT / "target/debug/ramlog"))
# Small segments make both cleaners run all the time.
TINY = ["-m", "8", "--segment-size", "128k"]
# The fixtures: each one's dialect, and its number of items where that is not the number of values it reads.
FORMATS = [(1, "memcached", None), (2, "arcus", 13)]
CLUSTER_FORMATS = [*FORMATS, (3, "arcus", 13)]


def wait_for(condition, what, seconds=60, pause=0.01):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(pause)
    return result


@contextlib.contextmanager
def repeating(step, pause=0, until=()):
    """Repeats `step` in the background, until the block ends or it raises `until`. Any other failure is the block's."""
    stop = threading.Event()

    def repeat():
        with contextlib.suppress(until):
            while not stop.wait(pause):
                step()

    with ThreadPoolExecutor() as pool:
        task = pool.submit(repeat)
        try:
            yield
        finally:
            stop.set()
    task.result()


def free_ports(count):
    """The first of some neighbouring ports, below those that the kernel hands out. Those 1000 on are free too."""
    for _ in range(100):
        first = random.SystemRandom().randrange(20000, 30000)
        try:
            for port in [*range(first, first + count), *range(first + 1000, first + 1000 + count)]:
                for kind in (socket.SOCK_STREAM, socket.SOCK_DGRAM):
                    with socket.socket(type=kind) as probe:
                        probe.bind(("127.0.0.1", port))
            return first
        except OSError:
            continue
    raise AssertionError("no free ports")


def ramlog(*args, **options):
    return subprocess.run([BINARY, *map(str, args)], capture_output=True, text=True, timeout=180, **options)


def bench(ports, *args):
    servers = ",".join(f"127.0.0.1:{port}" for port in ports)
    done = ramlog("bench", "--json", "--server", servers, *args)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def http(port, path, method="GET"):
    """The status and the body."""
    connection = HTTPConnection("127.0.0.1", port, timeout=60)
    connection.request(method, path)
    with connection.getresponse() as response:
        return response.status, response.read().decode()


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def is_running(pid):
    """A process counts until its last thread has gone, and with it its ports and locks."""
    try:
        status = Path(f"/proc/{pid}/status").read_text()
    except (FileNotFoundError, ProcessLookupError):
        return False
    return "State:\tZ" not in status or "Threads:\t1\n" not in status


def peak_resident_mb(pid):
    return int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


class ServerError(Exception):
    pass


class Client:
    def __init__(self, port):
        """`port` may also be a connected socket."""
        self.socket = socket.create_connection(("127.0.0.1", port), timeout=60) if isinstance(port, int) else port
        if self.socket.family != socket.AF_UNIX:
            self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.file = self.socket.makefile("rb")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.file.close()
        self.socket.close()

    def send(self, data):
        self.socket.sendall(data)

    def line(self):
        line = self.file.readline()
        if not line:
            raise ConnectionError("closed")
        return line.removesuffix(b"\r\n")

    def ask(self, request):
        self.send(request + b"\r\n")
        return self.line()

    def say(self, data):
        """All that the server answers to `data`. A `version` behind it marks the end."""
        self.send(data + b"version\r\n")
        reply = b""
        while not (line := self.file.readline()).startswith(b"VERSION "):
            if not line:
                return reply + b"<closed>"
            reply += line
        return reply

    def set(self, key, value, expiry=0):
        return self.ask(set_request(key, value, expiry)[:-2])

    def values(self):
        """Reads the reply to a retrieval, as a list of keys and values."""
        found = []
        while (line := self.line()) != b"END":
            if not line.startswith(b"VALUE "):
                raise ServerError(line)
            words = line.split()
            found.append((words[1], self.file.read(int(words[3]) + 2)[:-2]))
        return found

    def get_many(self, keys):
        self.send(b"get " + b" ".join(keys) + b"\r\n")
        return self.values()

    def get(self, key):
        return dict(self.get_many([key])).get(key)

    def stats(self, group=""):
        words = [line.split() for line in self.say(f"stats {group}\r\n".encode()).decode().splitlines()[:-1]]
        return {name: int(value) if value.isdigit() else value for _, name, value in words}


def set_request(key, value, expiry=0):
    return b"set %s 0 %d %d\r\n%s\r\n" % (key, expiry, len(value), value)


class Node:
    """A lone node."""

    def __init__(self, *flags):
        self.port = free_ports(1)
        self.ports = [self.port]
        self.process = subprocess.Popen([BINARY, "--durability", "off", "-p", str(self.port), *map(str, flags)])
        wait_for(lambda: self.process.poll() is not None or is_listening(self.port), "the node to listen")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.terminate()
        assert self.process.wait(30) == 0


class Cluster:
    """`ramlog cluster up`, and the nodes that a test starts again by hand."""

    def __init__(self, directory, *flags, nodes=4):
        self.dir, self.flags = directory, flags
        first = free_ports(nodes)
        self.ports = list(range(first, first + nodes))
        self.pids, self.processes, self.supervisor = {}, [], None
        # A command in front of each process, such as one that makes namespaces.
        self.wrapper = []

    def __enter__(self):
        return self

    def __exit__(self, failure, *_):
        self.kill(*self.pids)
        for process in self.processes:
            process.terminate()
            process.communicate(timeout=60)
        logs = [self.log(node) for node in range(len(self.ports))]
        if failure:
            print("\n".join(f"--- node-{node}\n{log}" for node, log in enumerate(logs)))
        assert not any("panicked" in log for log in logs)

    def up(self):
        options = ["--dir", self.dir, "--port", self.ports[0], "--nodes", len(self.ports), "--", *self.flags]
        command = [*self.wrapper, BINARY, "cluster", "up", *map(str, options)]
        self.supervisor = subprocess.Popen(command, stdout=subprocess.PIPE)
        self.processes.append(self.supervisor)
        os.set_blocking(self.supervisor.stdout.fileno(), False)
        line = wait_for(lambda: self.supervisor.stdout.readline() or self.supervisor.poll(), "ready")
        assert line.startswith(b"ready")
        self.pids = {node: int((self.node_dir(node) / "ramlog.pid").read_text()) for node in range(len(self.ports))}
        return self

    def stop(self):
        self.supervisor.terminate()
        assert self.supervisor.wait(60) == 0
        assert not any(map(is_running, self.pids.values()))
        self.pids = {}

    def node_dir(self, node):
        return self.dir / f"node-{node}"

    def config(self, node):
        return self.node_dir(node) / "ramlog.toml"

    def empty_disk(self, node):
        """Leaves a stopped node only its settings, its certificates and its log."""
        for path in self.node_dir(node).iterdir():
            if path.is_dir():
                shutil.rmtree(path)
            elif path.suffix not in (".toml", ".pem", ".log"):
                path.unlink()

    def restore_map(self, node, *flags):
        return ramlog("cluster", "restore-map", "--config", self.config(node), *flags)

    def readiness(self, node):
        """The status and the text of /readyz. There is neither from a node that is down or that starts again."""
        try:
            return http(self.ports[node] + 1000, "/readyz")
        except ConnectionError:
            return None, ""

    def log(self, node):
        path = self.node_dir(node) / "ramlog.log"
        return path.read_text() if path.exists() else ""

    def start(self, *nodes):
        for node in nodes:
            with open(self.node_dir(node) / "ramlog.log", "ab") as log:
                command = [*self.wrapper, BINARY, "serve", "--config", self.config(node)]
                self.processes.append(subprocess.Popen(command, stderr=log, cwd="/"))
            self.pids[node] = self.processes[-1].pid
        wait_for(lambda: all(is_listening(self.ports[node]) for node in nodes), "the nodes to listen")

    def signal(self, node, number):
        os.kill(self.pids[node], number)

    def kill(self, *nodes):
        pids = [pid for pid in map(self.pids.pop, nodes) if is_running(pid)]
        for pid in pids:
            os.kill(pid, signal.SIGKILL)
        wait_for(lambda: not any(map(is_running, pids)), "the nodes to die", pause=0.001)

    def terminate(self, node):
        pid = self.pids.pop(node)
        os.kill(pid, signal.SIGTERM)
        wait_for(lambda: not is_running(pid), "the node to stop")

    def kill_all(self):
        self.kill(*self.pids)
        self.supervisor.wait(60)

    def client(self, node=None):
        return Client(self.ports[min(self.pids) if node is None else node])

    def stats(self, node, group=""):
        with self.client(node) as client:
            return client.stats(group)

    def wait_until_settled(self, replicated=True):
        """Until every live node knows of all deaths and births, and every slot is served."""

        def is_settled(node):
            stats = self.stats(node, "cluster")
            served = stats["nodes_up"] == len(self.pids) and stats["slots_unavailable"] == stats["slots_moving"] == 0
            return served and not (replicated and stats["under_replicated_segments"])

        wait_for(lambda: all(map(is_settled, self.pids)), "the cluster to settle")

    def wait_until_balanced(self):
        def has_its_share(node):
            return self.stats(node, "cluster")["slots_owned"] >= 4096 // len(self.pids)

        wait_for(lambda: all(map(has_its_share, self.pids)), "even shares")
        self.wait_until_settled()

    def wait_for_stats(self, **expected):
        """Until `stats cluster` has these values on every live node."""

        def has_them(node):
            return expected.items() <= self.stats(node, "cluster").items()

        wait_for(lambda: all(map(has_them, self.pids)), f"every node to say {expected}")

    def wait_until_ok(self):
        wait_for(lambda: all(self.readiness(node)[0] == 200 for node in self.pids), "every node to be ready")
        self.wait_for_stats(state="ok", nodes_up=len(self.pids))
        return self

    def status(self, node=None):
        with self.client(node) as client:
            return json.loads(client.ask(b"cluster status").removeprefix(b"STATUS "))

    def replicas(self, master=None):
        """Replica files by segment, of the present incarnation of one master or of all."""
        pattern = "master-*"
        if master is not None:
            pattern = f"master-{self.status()['members'][master]['incarnation']}.*"
        found = {}
        for path in self.dir.glob(f"node-*/replicas/{pattern}"):
            found.setdefault(int(path.name.split(".")[1].removeprefix("segment-")), []).append(path)
        return dict(sorted(found.items()))


class Durable:
    """A lone node on a directory, to be killed and started again."""

    def __init__(self, directory, *flags):
        self.dir, self.port, self.process = directory, free_ports(1), None
        self.ports, self.log_file = [self.port], directory.with_name(directory.name + ".log")
        self.flags = ["serve", "-p", self.port, "--data-dir", directory, *flags]

    def __enter__(self):
        return self

    def __exit__(self, failure, *_):
        self.kill()
        if failure:
            print(self.log())
        assert "panicked" not in self.log()

    def start(self, *flags, wrapper=()):
        with open(self.log_file, "wb") as log:
            self.process = subprocess.Popen([*wrapper, BINARY, *map(str, [*self.flags, *flags])], stderr=log)
        wait_for(lambda: self.process.poll() is not None or "listens on" in self.log(), "the node", pause=0.001)
        return self

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait(60)
        return self

    def stop(self):
        self.process.terminate()
        assert self.process.wait(60) == 0
        return self

    def log(self):
        return self.log_file.read_text() if self.log_file.exists() else ""

    def client(self):
        return Client(self.port)

    def stats(self, group="persistence"):
        with self.client() as client:
            return client.stats(group)

    def wait_until_loaded(self):
        wait_for(lambda: self.stats()["recovery_in_progress"] == "false", "loading to end")
        return self

    def files(self):
        return {path.name: path for path in sorted(self.dir.glob("*_" + "[0-9]" * 14)) if path.is_file()}
