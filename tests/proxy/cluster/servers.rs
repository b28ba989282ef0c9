//! Redis and HAProxy as the tests run them, and nodes that use them.

use std::collections::HashMap;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::sync::Mutex;

use redis::{FromRedisValue, RedisResult, Value};
use tempfile::TempDir;

use crate::support::*;

/// Another program, which is killed when this is dropped.
pub struct Server {
    pub child: Child,
    pub address: SocketAddr,
    /// Where Redis keeps its snapshot.
    pub folder: TempDir,
}

/// These programs cannot report a port of their own choosing. Each gets a loopback address to
/// itself, so that nothing takes the port in between.
pub fn free_address() -> SocketAddr {
    let any_port = SocketAddr::from(([127, 77, fastrand::u8(..), fastrand::u8(1..255)], 0));
    TcpListener::bind(any_port).unwrap().local_addr().unwrap()
}

impl Server {
    pub fn start(command: &mut Command, address: SocketAddr) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let server = Self {
            child: command
                .current_dir(&folder)
                .stdout(Stdio::null())
                .stderr(Stdio::null())
                .spawn()
                .unwrap(),
            address,
            folder,
        };
        eventually("the server listens", || TcpStream::connect(address).is_ok());
        server
    }

    pub fn redis(address: SocketAddr) -> Self {
        Self::start(&mut redis_command(address), address)
    }

    /// Kills Redis, and starts it again from its snapshot, if it has one.
    pub fn crash(&mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
        let mut command = redis_command(self.address);
        command.current_dir(&self.folder).stdout(Stdio::null());
        self.child = command.spawn().unwrap();
        eventually("Redis has loaded", || self.try_run::<()>("PING").is_ok());
    }

    /// The command's words are separated by spaces, or by tabs if it has any.
    #[track_caller]
    pub fn run<T: FromRedisValue>(&self, command: &str) -> T {
        self.try_run(command).unwrap()
    }

    pub fn try_run<T: FromRedisValue>(&self, command: &str) -> RedisResult<T> {
        let client = redis::Client::open(format!("redis://{}", self.address))?;
        let separator = if command.contains('\t') { '\t' } else { ' ' };
        redis::Cmd::new()
            .arg(Vec::from_iter(command.split(separator)))
            .query(&mut client.get_connection()?)
    }

    /// The names and values of the journal's fields, one after another.
    pub fn journal(&self) -> Vec<String> {
        let entries: Vec<Value> = self.run("XRANGE forecache:purges - +");
        let field = |entry| {
            redis::from_redis_value::<(String, Vec<String>)>(entry)
                .unwrap()
                .1
        };
        entries.into_iter().flat_map(field).collect()
    }

    /// Until the nodes together have begun this many more waits on the journal.
    pub fn await_heartbeats(&self, count: u64) {
        let waits = || {
            let stats: String = self.run("INFO commandstats");
            let calls = stats.split_once("cmdstat_xread:calls=");
            calls.map_or(0, |(_, rest)| {
                rest.split(',').next().unwrap().parse().unwrap()
            })
        };
        let goal = waits() + count;
        eventually("the heartbeats go on", || waits() >= goal);
    }

    pub fn haproxy(nodes: &[Proxy; 2]) -> Self {
        let mut command = Command::new("haproxy");
        let address = free_address();
        command.args([
            "-db",
            "-n",
            "200",
            "-f",
            concat!(env!("CARGO_MANIFEST_DIR"), "/docker/haproxy.cfg"),
        ]);
        for (name, node) in ["NODE1", "NODE2"].into_iter().zip(nodes) {
            command
                .env(name, node.address.to_string())
                .env(format!("{name}_ADMIN_PORT"), node.admin.port().to_string());
        }
        Self::start(command.env("LISTEN", address.to_string()), address)
    }

    pub fn await_objects(&self, count: usize) {
        let objects = || self.run::<Vec<String>>("KEYS *http://*").len();
        eventually("Redis has the objects", || objects() == count);
    }

    pub fn get_from(&self, client: usize, url: &str) -> Message {
        Wire::between(&format!("127.0.1.{}", client + 1), self.address)
            .ask(&format!("GET {url}"), "")
            .response()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

pub fn await_shared(node: &Proxy, is_connected: bool) {
    eventually("the node notices", || {
        node.metric("shared_connected") == u64::from(is_connected)
    });
}

fn redis_command(address: SocketAddr) -> Command {
    let ip = address.ip().to_string();
    let port = address.port().to_string();
    let mut command = Command::new("redis-server");
    command.args(["--bind", &ip, "--port", &port, "--save", ""]);
    command
}

pub fn node(redis: SocketAddr, config: &str) -> Proxy {
    let node = Proxy::with(&format!("shared.url = 'redis://{redis}'\n{config}"));
    await_shared(&node, true);
    node
}

pub fn nodes(redis: &Server, config: &str) -> [Proxy; 2] {
    [(); 2].map(|()| node(redis.address, config))
}

pub fn await_connections(node: &Proxy, count: usize) {
    eventually("the node has connected", || {
        node.messages().matches("tier is connected").count() >= count
    });
}

pub fn await_in_memory(node: &Proxy, count: u64) {
    eventually("the node has purged", || {
        node.metric("memory_objects") == count
    });
}

/// Each answer is the number of times that its target has been fetched.
pub fn counting_origin() -> Origin {
    let fetched = Mutex::new(HashMap::<String, u32>::new());
    Origin::new(move |request| {
        let mut fetched = fetched.lock().unwrap();
        let count = fetched.entry(request.target().to_owned()).or_default();
        *count += u32::from(request.method() == "GET");
        fresh(count.to_string())
    })
}
