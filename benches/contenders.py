"""How forecache and each of its peers is set up for the CPU benchmarks."""

import contextlib
import enum
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import rig

PEERS = ("squid", "nginx", "varnish", "ats")


class Setup(enum.Enum):
    MEMORY = enum.auto()
    # A small memory cache, and no disk.
    EVICTING = enum.auto()
    DISK = enum.auto()
    TLS = enum.auto()
    # For a body that only the disk can hold.
    LARGE = enum.auto()


def scratch(setup: Setup) -> contextlib.AbstractContextManager[Path]:
    """A real disk only where it is what is measured."""
    return rig.scratch(None if setup in (Setup.DISK, Setup.LARGE) else "/dev/shm")


@dataclass
class Running:
    server: rig.Server
    origin: rig.Origin
    home: Path
    # Where wrk speaks TLS, if it does.
    tls_port: int | None = None

    def load(self, path: str, number: str, connections: int, seconds: int) -> rig.Load:
        if self.tls_port is None:
            return rig.plain_load(self.server.port, self.origin.port, path, number, connections, seconds, self.home)
        url, host = f"https://localhost:{self.tls_port}", f"localhost:{self.origin.tls_port}"
        return rig.wrk(url, path, host, number, connections, seconds, self.home)


@dataclass
class Contender:
    name: str
    product: str
    setup: Setup
    origin: rig.Origin
    home: Path

    @contextlib.contextmanager
    def running(self) -> Iterator[Running]:
        port = rig.free_port()
        with rig.server(self.command(port), rig.PROXY_CORE, port, self.home) as server:
            if self.setup != Setup.TLS:
                yield Running(server, self.origin, self.home)
                return
            relay = rig.free_port()
            with rig.server(self.relay(relay, port), rig.LOAD_CORE, relay, rig.folder(self.home, "relay")):
                yield Running(server, self.origin, self.home, relay)

    def relay(self, listen: int, port: int) -> list[str]:
        """wrk cannot send CONNECT. nginx needs none, but gets a relay too, so that all face the same client."""
        tunnel = f"PROXY:127.0.0.1:localhost:{self.origin.tls_port},proxyport={port}"
        onward = f"TCP:127.0.0.1:{port}" if self.name == "nginx" else tunnel
        listener = f"TCP-LISTEN:{listen},bind=127.0.0.1,fork,reuseaddr,backlog=128,nodelay"
        return ["socat", "-b", "262144", listener, f"{onward},nodelay"]

    def command(self, port: int) -> list[str]:
        match self.name:
            case "forecache":
                return rig.forecache_command(self.product, self.home, port, rig.free_port(), self.settings())
            case "nginx":
                return self.nginx(port)
            case "squid":
                return self.squid(port)
            case "varnish":
                addresses = ["-a", f"127.0.0.1:{port}", "-b", f"127.0.0.1:{self.origin.port}"]
                storage = ["-n", f"{self.home}/v", "-s", "malloc,512m"]
                return ["varnishd", "-F", "-j", "none", "-T", "none", *addresses, *storage]
            case "ats":
                return traffic_server(self.home, port, self.origin.port)
        raise SystemExit(f"unknown peer: {self.name}")

    def settings(self) -> list[str]:
        match self.setup:
            case Setup.EVICTING:
                return ["cache.memory=64MiB", "cache.disk=0"]
            case Setup.DISK:
                return ["cache.memory=0"]
            case Setup.TLS:
                roots = f"upstream.extra_roots={self.origin.certificate}"
                return ["cache.memory=512MiB", "https.intercept=localhost", roots]
        return ["cache.memory=512MiB"]

    def nginx(self, port: int) -> list[str]:
        certificate = self.origin.certificate
        return rig.nginx(
            self.home,
            f"""access_log {self.home}/access.log combined buffer=64k;
            ssl_protocols TLSv1.3; ssl_certificate {certificate}; ssl_certificate_key {certificate};
            open_file_cache max=10000; proxy_cache_path {self.home}/cache keys_zone=c:16m use_temp_path=off;
            {"proxy_buffers 16 256k; proxy_max_temp_file_size 0;" if self.setup == Setup.LARGE else ""}
            upstream o {{ server 127.0.0.1:{self.origin.port}; keepalive 128; keepalive_requests 100000000; }}
            server {{ listen 127.0.0.1:{port} {"ssl" if self.setup == Setup.TLS else ""};
                location / {{ proxy_pass http://o; proxy_cache c;
                    proxy_http_version 1.1; proxy_set_header Connection ""; }} }}""",
        )

    def squid(self, port: int) -> list[str]:
        home, certificate = self.home, self.origin.certificate
        bump = f" ssl-bump tls-cert={certificate} generate-host-certificates=off\nssl_bump bump all"
        bump += f"\ntls_outgoing_options cafile={certificate}"
        (home / "squid.conf").write_text(
            f"http_port 127.0.0.1:{port}{bump if self.setup == Setup.TLS else ''}\n"
            f"http_access allow localhost\nhttp_access deny all\n"
            f"cache_mem 512 MB\nmaximum_object_size 32 MB\nmaximum_object_size_in_memory 32 MB\n"
            f"access_log stdio:{home}/access.log\nbuffered_logs on\ncache_log {home}/cache.log\n"
            f"pid_filename {home}/pid\npinger_enable off\nvisible_hostname localhost\n"
            f"dns_nameservers 127.0.0.1\nudp_incoming_address 127.0.0.1\nshutdown_lifetime 0 seconds\n"
        )
        return ["squid", "-N", "-n", f"race{port}", "-f", f"{home}/squid.conf"]


def traffic_server(home: Path, port: int, origin: int) -> list[str]:
    shutil.copytree("/etc/trafficserver", home / "etc")
    (home / "etc/storage.config").write_text(f"{home} 512M\n")
    records = f"""http.server_ports STRING {port}:ip-in=127.0.0.1
        url_remap.remap_required INT 0
        reverse_proxy.enabled INT 0
        http.connect_ports STRING {origin}
        exec_thread.autoconfig INT 0
        exec_thread.limit INT 1
        exec_thread.affinity INT 0
        cache.ram_cache.size INT 256M
        cache.ram_cache_cutoff INT 32M
        http.wait_for_cache INT 1
        dns.nameservers STRING 127.0.0.1
        dns.resolv_conf STRING NULL
        crash_log_helper STRING NULL"""
    with open(home / "etc/records.config", "a") as config:
        config.writelines(f"CONFIG proxy.config.{line.strip()}\n" for line in records.splitlines())
    (home / "runroot.yaml").write_text(
        "prefix: /usr\nexec_prefix: /usr\nbindir: /usr/bin\nsbindir: /usr/sbin\nincludedir: /usr/include\n"
        "libdir: /usr/lib/trafficserver\nlibexecdir: /usr/lib/trafficserver/modules\n"
        f"sysconfdir: {home}/etc\n"
        + "".join(f"{k}: {home}\n" for k in ("datadir", "localstatedir", "runtimedir", "logdir", "cachedir"))
    )
    return ["traffic_server", f"--run-root={home}/runroot.yaml"]
