"""What the benchmarks share: servers on loopback, and wrk to drive them."""

import contextlib
import itertools
import os
import re
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
import urllib.request
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

PROXY_CORE, LOAD_CORE = 0, 1
# Thousands of small requests, so that what a turn begins with counts for little.
TURN_SECONDS = 0.1
FILES = {"1k": 1 << 10, "2k": 2000, "100k": 100 << 10, "10m": 10 << 20}


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def become_the_load() -> None:
    """Moves to the load's core, and makes SIGTERM stop the servers too."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    os.sched_setaffinity(0, {LOAD_CORE})


@contextlib.contextmanager
def scratch(parent: str | None = None) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(dir=parent, ignore_cleanup_errors=True) as root:
        Path(root).chmod(0o755)  # Squid and nginx give up root before they read their files
        yield Path(root)


def folder(root: Path, name: str) -> Path:
    (root / name).mkdir(exist_ok=True)
    (root / name).chmod(0o777)  # the peers drop to users of their own
    return root / name


def nginx(home: Path, http: str) -> list[str]:
    temp = " ".join(f"{k}_temp_path {home}/{k};" for k in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    (home / "nginx.conf").write_text(
        f"daemon off; worker_processes 1; pid {home}/pid; error_log {home}/error.log;\n"
        f"events {{ worker_connections 4096; }}\n"
        f"http {{ {temp} sendfile on; keepalive_requests 100000000; {http} }}\n"
    )
    return ["nginx", "-c", f"{home}/nginx.conf"]


def forecache_command(product: str, home: Path, port: int, admin: int, settings: list[str]) -> list[str]:
    listeners = ["--listen", f"127.0.0.1:{port}", "--admin-listen", f"127.0.0.1:{admin}"]
    return [product, "serve", *listeners, "--data-dir", str(home), *(f"--set={each}" for each in settings)]


@dataclass
class Server:
    """A process started here, with all its children."""

    pid: int
    port: int

    def members(self) -> Iterator[tuple[int, list[str]]]:
        for stat in Path("/proc").glob("[0-9]*/stat"):
            with contextlib.suppress(OSError):
                fields = stat.read_text().rsplit(")", 1)[1].split()
                if int(fields[3]) == self.pid:
                    yield int(stat.parent.name), fields

    def cpu_seconds(self) -> float:
        return sum(int(fields[11]) + int(fields[12]) for _, fields in self.members()) / os.sysconf("SC_CLK_TCK")

    def signaller(self) -> Callable[[signal.Signals], None]:
        """Signals the processes that it has now, without looking for them each time."""
        pids = [pid for pid, _fields in self.members()]

        def send(which: signal.Signals) -> None:
            for pid in pids:
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, which)

        return send

    def peak_mib(self) -> int:
        return int(re.findall(r"VmHWM:\s+(\d+)", Path(f"/proc/{self.pid}/status").read_text())[0]) >> 10


@contextlib.contextmanager
def server(command: list[str], core: int | None, port: int, home: Path) -> Iterator[Server]:
    """Runs until the block ends, on one core or on any."""
    with open(home / "output", "w") as output:
        pinned = command if core is None else ["taskset", "-c", str(core), *command]
        process = subprocess.Popen(pinned, stdout=output, stderr=output, start_new_session=True)
    running = Server(process.pid, port)
    try:
        for _ in range(3000):
            with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                break
            time.sleep(0.005)
        else:
            raise SystemExit(f"{command[0]} did not start: {(home / 'output').read_text()[-400:]}")
        for pid, _fields in running.members() if core is not None else ():  # some servers reset their own affinity
            subprocess.run(["taskset", "-apc", str(core), str(pid)], capture_output=True, check=False)
        yield running
    finally:
        running.signaller()(signal.SIGKILL)
        process.wait()
        for segment in Path("/dev/shm").glob(f"race{port}-*.shm"):  # a killed Squid leaves these
            segment.unlink()


@contextlib.contextmanager
def taking_turns(servers: list[Server]) -> Iterator[None]:
    """Lets one run at a time. A shared machine's speed changes by the second, and then does so for all alike."""
    signallers = [each.signaller() for each in servers]
    has_ended = threading.Event()

    def rotate() -> None:
        for send in itertools.cycle(signallers):
            send(signal.SIGCONT)
            if has_ended.wait(TURN_SECONDS):
                return
            send(signal.SIGSTOP)

    for send in signallers:
        send(signal.SIGSTOP)
    rotation = threading.Thread(target=rotate)
    rotation.start()
    try:
        yield
    finally:
        has_ended.set()
        rotation.join()
        for send in signallers:
            send(signal.SIGCONT)


@dataclass
class Origin:
    home: Path
    port: int
    tls_port: int

    @property
    def certificate(self) -> Path:
        """Self-signed for localhost, with its key."""
        return self.home / "localhost.pem"


@contextlib.contextmanager
def origin(root: Path) -> Iterator[Origin]:
    site = Origin(folder(root, "origin"), free_port(), free_port())
    for name, size in FILES.items():
        (site.home / name).write_bytes(os.urandom(size))
    make_certificate = f"""openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2
        -subj /CN=localhost -addext subjectAltName=DNS:localhost -keyout {site.certificate} -out {site.certificate}"""
    subprocess.run(make_certificate.split(), capture_output=True, check=True)
    site.certificate.chmod(0o644)
    command = nginx(
        site.home,
        f"""access_log off; ssl_certificate {site.certificate}; ssl_certificate_key {site.certificate};
        server {{ listen 127.0.0.1:{site.port}; listen 127.0.0.1:{site.tls_port} ssl;
        location /fresh/ {{ alias {site.home}/; add_header Cache-Control max-age=86400; }}
        location /v2/layer/blobs/ {{ alias {site.home}/; add_header Cache-Control max-age=86400; }}
        location /no-store/ {{ alias {site.home}/; add_header Cache-Control no-store; }}
        location /count {{ stub_status; }} }}""",
    )
    with server(command, LOAD_CORE, site.port, site.home):
        yield site


def page(port: int, path: str) -> str:
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"http://127.0.0.1:{port}{path}") as answer:
        return str(answer.read().decode())


def origin_requests(origin: int) -> int:
    return int(re.findall(r"\n \d+ \d+ (\d+)", page(origin, "/count"))[0])


@dataclass
class Load:
    requests: int
    is_clean: bool
    p99: str


def wrk(url: str, target: str, host: str, number: str, connections: int, seconds: int, home: Path) -> Load:
    """Connects to `url`. `number` is a Lua expression for the query of request `at`, which counts from 1."""
    script = home / "load.lua"
    script.write_text(
        f"""local at = 0
        function request() at = at + 1
          return "GET {target}?" .. ({number}) .. " HTTP/1.1\\r\\nHost: {host}\\r\\n"
            .. "User-Agent: Mozilla/5.0 (X11; Linux x86_64) race\\r\\nAccept: */*\\r\\n\\r\\n" end"""
    )
    options = ["-t1", f"-c{connections}", f"-d{seconds}s", "--timeout=10s", "--latency", "-s", str(script)]
    text = subprocess.run(["wrk", *options, url], capture_output=True, text=True, check=True).stdout
    is_clean = "Non-2xx" not in text and "Socket errors" not in text
    requests = int(re.findall(r"(\d+) requests in", text)[0])
    p99 = re.findall(r"^\s+99%\s+(\S+)", text, re.MULTILINE)[0]
    return Load(requests, is_clean, p99)


def plain_load(port: int, origin: int, path: str, number: str, connections: int, seconds: int, home: Path) -> Load:
    host = f"127.0.0.1:{origin}"
    return wrk(f"http://127.0.0.1:{port}", f"http://{host}{path}", host, number, connections, seconds, home)
