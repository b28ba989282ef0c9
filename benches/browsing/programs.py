"""The programs that take part. Each runs in a folder of its own, and reaches only the benchmark's hosts."""

import json
import os
import signal
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from rig import forecache_command, free_port, nginx, page, scratch, server

PATIENCE = 60


def run(*command: str | Path) -> None:
    done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE, check=False)
    if done.returncode != 0:
        raise SystemExit(f"{command[0]} failed: {done.stderr}")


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
        stats = json.loads(page(self.admin_port, "/api/stats"))
        return {name: value for name, value in stats[section].items() if isinstance(value, int)}


@contextmanager
def forecache(binary: Path, hosts: Sequence[str], address: str, *settings: str) -> Iterator[Forecache]:
    known = ", ".join(f"'{host}' = ['{address}']" for host in hosts)
    with scratch() as folder:
        config, port, admin_port = folder / "config.toml", free_port(), free_port()
        config.write_text("\n".join([f"upstream.hosts = {{ {known} }}", f"access.allow_hosts = {[*hosts]}", *settings]))
        command = forecache_command(str(binary), folder / "data", port, admin_port, [])
        with server([*command, "--config", str(config)], None, port, folder):
            yield Forecache(port, admin_port, folder / "data")


@contextmanager
def squid(host: str, address: str = "127.0.0.1") -> Iterator[int]:
    """With its default caching, which is 256 MB of memory. Gives its port."""
    with scratch() as folder:
        port = free_port()
        (folder / "hosts").write_text(f"{address} {host}\n")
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
        command = ["squid", "-N", "-d", "1", "-n", f"race{port}", "-f", str(folder / "squid.conf")]
        with server(command, None, port, folder):
            yield port


@contextmanager
def https_front(origin_port: int, certificate: Certificate) -> Iterator[int]:
    """nginx, which gives an origin TLS and HTTP/2. Gives its port."""
    with scratch() as folder:
        port = free_port()
        site = f"""access_log off; server {{
            listen 127.0.0.1:{port} ssl http2;
            ssl_protocols TLSv1.3;
            ssl_certificate {certificate.leaf};
            ssl_certificate_key {certificate.key};
            location / {{ proxy_pass http://127.0.0.1:{origin_port}; proxy_buffering off; }}
        }}"""
        with server(nginx(folder, site), None, port, folder):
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
