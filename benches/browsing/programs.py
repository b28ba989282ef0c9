"""The programs that take part. Each runs in a folder of its own, and reaches only the benchmark's hosts."""

import json
import os
import re
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from http.client import HTTPConnection
from pathlib import Path

from rig import free_port

PATIENCE = 60


def run(*command: str | Path) -> None:
    done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE, check=False)
    if done.returncode != 0:
        raise SystemExit(f"{command[0]} failed: {done.stderr}")


@contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as name:
        # Squid and nginx give up root before they read their files.
        os.chmod(name, 0o755)
        yield Path(name)


@contextmanager
def serving(command: Sequence[str | Path], log: Path, is_ready: Callable[[], object]) -> Iterator[None]:
    with log.open("w") as output, subprocess.Popen(command, stdout=output, stderr=output) as server:
        try:
            deadline = time.monotonic() + PATIENCE
            while not is_ready():
                if server.poll() is not None or time.monotonic() > deadline:
                    raise SystemExit(f"{command[0]} did not start: {log.read_text()}")
                time.sleep(0.05)
            yield
        finally:
            server.terminate()


def listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@dataclass
class Certificate:
    ca: Path
    leaf: Path
    key: Path


def make_certificate(folder: Path, hosts: Sequence[str]) -> Certificate:
    made, ca_key = Certificate(folder / "ca.pem", folder / "leaf.pem", folder / "leaf.key"), folder / "ca.key"
    new = ["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-days", "2"]
    run(*new, "-subj", "/CN=origin CA", "-addext", "keyUsage=keyCertSign", "-out", made.ca, "-keyout", ca_key)
    names = "subjectAltName=" + ",".join(f"DNS:{host}" for host in hosts)
    leaf = ["-subj", "/O=origin", "-addext", names, "-addext", "basicConstraints=CA:FALSE"]
    run(*new, *leaf, "-CA", made.ca, "-CAkey", ca_key, "-out", made.leaf, "-keyout", made.key)
    return made


@dataclass
class Forecache:
    port: int
    admin_port: int
    data: Path

    def counts(self, section: str) -> dict[str, int]:
        """The numbers in one section of /api/stats."""
        admin = HTTPConnection("127.0.0.1", self.admin_port, timeout=PATIENCE)
        admin.request("GET", "/api/stats")
        with admin.getresponse() as response:
            return {name: value for name, value in json.load(response)[section].items() if isinstance(value, int)}


@contextmanager
def forecache(binary: Path, hosts: Sequence[str], address: str, *settings: str) -> Iterator[Forecache]:
    known = ", ".join(f"'{host}' = ['{address}']" for host in hosts)
    with scratch() as folder:
        config, log = folder / "config.toml", folder / "messages"
        config.write_text("\n".join([f"upstream.hosts = {{ {known} }}", f"access.allow_hosts = {[*hosts]}", *settings]))
        listeners = ["--listen", "127.0.0.1:0", "--admin-listen", "127.0.0.1:0"]

        def ports() -> list[tuple[str, str]]:
            return re.findall(r"proxy on \S+:(\d+), dashboard on http://\S+:(\d+)", log.read_text())

        with serving([binary, "serve", "--config", config, "--data-dir", folder / "data", *listeners], log, ports):
            port, admin_port = ports()[0]
            yield Forecache(int(port), int(admin_port), folder / "data")


@contextmanager
def squid(host: str) -> Iterator[int]:
    """With its default caching, which is 256 MB of memory. Gives its port."""
    with scratch() as folder:
        port = free_port()
        (folder / "hosts").write_text(f"127.0.0.1 {host}\n")
        (folder / "squid.conf").write_text(f"""
            http_port 127.0.0.1:{port}
            hosts_file {folder}/hosts
            dns_nameservers 127.0.0.1
            acl site dstdomain -n {host}
            http_access allow site
            http_access deny all
            visible_hostname localhost
            pid_filename none
            access_log none
            cache_log /dev/null
            pinger_enable off
            shutdown_lifetime 0 seconds
        """)
        command = ["squid", "-N", "-d", "1", "-n", f"bench{port}", "-f", str(folder / "squid.conf")]
        with serving(command, folder / "messages", lambda: listens(port)):
            yield port


@contextmanager
def https_front(origin_port: int, certificate: Certificate) -> Iterator[int]:
    """nginx, which gives an origin TLS and HTTP/2. Gives its port."""
    with scratch() as folder:
        port = free_port()
        kinds = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        (folder / "nginx.conf").write_text(f"""
            daemon off;
            master_process off;
            pid {folder}/pid;
            events {{}}
            http {{
                access_log off;
                {" ".join(f"{kind}_temp_path {folder}/{kind};" for kind in kinds)}
                server {{
                    listen 127.0.0.1:{port} ssl http2;
                    ssl_protocols TLSv1.3;
                    ssl_certificate {certificate.leaf};
                    ssl_certificate_key {certificate.key};
                    location / {{ proxy_pass http://127.0.0.1:{origin_port}; proxy_buffering off; }}
                }}
            }}
        """)
        command = ["nginx", "-e", "stderr", "-c", str(folder / "nginx.conf")]
        with serving(command, folder / "messages", lambda: listens(port)):
            yield port


def chromium(url: str, proxy_port: int, trusted: Path) -> str:
    """The page once it has loaded, in a new headless browser with an empty profile."""
    with scratch() as home:
        (home / ".pki/nssdb").mkdir(parents=True)
        certutil = ["certutil", "-d", f"sql:{home}/.pki/nssdb"]
        run(*certutil, "-N", "--empty-password")
        run(*certutil, "-A", "-n", "trusted", "-t", "C,,", "-i", trusted)
        command = [
            *["chromium", "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"],
            *["--disable-background-networking", "--disable-component-update", f"--user-data-dir={home}/profile"],
            *(["--no-sandbox"] if os.geteuid() == 0 else []),
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
            *[f"--proxy-server=127.0.0.1:{proxy_port}", "--dump-dom", url],
        ]
        environment = {"HOME": str(home), "PATH": os.environ["PATH"]}
        with subprocess.Popen(
            command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, start_new_session=True
        ) as browser:
            try:
                return browser.communicate(timeout=PATIENCE)[0].decode()
            finally:
                # What is left of one browser must not slow the next.
                with suppress(ProcessLookupError):
                    os.killpg(browser.pid, signal.SIGKILL)
