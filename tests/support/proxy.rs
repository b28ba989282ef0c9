//! The real binary, on ports of its own choosing, with a data directory of its own.

use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::sync::{Arc, Mutex};

use rustix::process::{Pid, Resource, Rlimit, Signal, getrlimit, kill_process, prlimit};
use tempfile::TempDir;

use super::{Message, Wire, eventually};

pub const BINARY: &str = env!("CARGO_BIN_EXE_forecache");

pub fn forecache(arguments: &[&str]) -> Output {
    Command::new(BINARY).args(arguments).output().unwrap()
}

pub struct Proxy {
    pub address: SocketAddr,
    pub admin: SocketAddr,
    child: Child,
    home: TempDir,
    shell_setup: String,
    messages: Arc<Mutex<String>>,
}

impl Proxy {
    pub fn start() -> Self {
        Self::with("")
    }

    /// `config` is the text of a config file.
    pub fn with(config: &str) -> Self {
        Self::under(config, "true")
    }

    /// After a shell command such as `ulimit -n 64`. It runs in the folder that holds `data/`.
    pub fn under(config: &str, shell_setup: &str) -> Self {
        let home = tempfile::tempdir().unwrap();
        std::fs::write(home.path().join("config.toml"), config).unwrap();
        let messages = Arc::default();
        let (child, address, admin) = launch(home.path(), shell_setup, &messages);
        Self {
            address,
            admin,
            child,
            home,
            shell_setup: shell_setup.to_owned(),
            messages,
        }
    }

    /// A path in the data directory.
    pub fn data(&self, name: &str) -> PathBuf {
        self.home.path().join("data").join(name)
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn connect(&self) -> Wire {
        Wire::to(self.address)
    }

    pub fn get(&self, url: impl AsRef<str>) -> Message {
        self.get_with(url, "")
    }

    /// `fields` are written as `Name: value | Name: value`.
    pub fn get_with(&self, url: impl AsRef<str>, fields: &str) -> Message {
        self.connect()
            .ask(&format!("GET {}", url.as_ref()), fields)
            .response()
    }

    pub fn send(&self, method: &str, url: impl AsRef<str>, body: &str) -> Message {
        let mut wire = self.connect();
        wire.ask(
            &format!("{method} {}", url.as_ref()),
            &format!("Content-Length: {}", body.len()),
        )
        .send(body);
        wire.response()
    }

    #[track_caller]
    pub fn tunnel(&self, to: impl std::fmt::Display) -> Wire {
        let mut wire = self.connect();
        assert_eq!(wire.ask(&format!("CONNECT {to}"), "").head().status(), 200);
        wire
    }

    pub fn admin_get(&self, path: &str) -> Message {
        Wire::to(self.admin)
            .ask(&format!("GET {path}"), "Host: localhost")
            .response()
    }

    pub fn stats(&self) -> serde_json::Value {
        serde_json::from_slice(&self.admin_get("/api/stats").body).unwrap()
    }

    /// `name` is without its `forecache_` prefix.
    #[track_caller]
    pub fn metric(&self, name: &str) -> u64 {
        let page = self.admin_get("/metrics").text();
        let start = format!("forecache_{name} ");
        page.lines()
            .find_map(|line| line.strip_prefix(&start)?.parse().ok())
            .expect(name)
    }

    /// Runs `forecache purge` with these arguments, and gives what it prints.
    pub fn purge(&self, arguments: &[&str]) -> String {
        let output = forecache(
            &[
                &["purge", "--admin-listen", &self.admin.to_string()],
                arguments,
            ]
            .concat(),
        );
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    }

    /// The access log, once it has at least this many lines.
    pub fn log(&self, lines: usize) -> Vec<String> {
        let read = || std::fs::read_to_string(self.data("access.log")).unwrap_or_default();
        eventually("the log has its lines", || {
            read().matches('\n').count() >= lines
        });
        read().lines().map(str::to_owned).collect()
    }

    /// All that it has written to standard error and standard output.
    pub fn messages(&self) -> String {
        self.messages.lock().unwrap().clone()
    }

    #[track_caller]
    pub fn await_message(&self, words: &str) {
        eventually(words, || self.messages().contains(words));
    }

    /// Takes effect at the next start or reload.
    pub fn configure(&self, config: &str) {
        std::fs::write(self.home.path().join("config.toml"), config).unwrap();
    }

    pub fn reload(&self, config: &str) {
        let attempts = || {
            self.messages().matches("reloaded the settings").count()
                + self.messages().matches("settings are kept").count()
        };
        let before = attempts();
        self.configure(config);
        self.signal(Signal::HUP);
        eventually("the reload", || attempts() > before);
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// While `act` runs, the proxy can open no file and no socket.
    pub fn without_descriptors<T>(&self, act: impl FnOnce() -> T) -> T {
        let pid = Some(Pid::from_child(&self.child));
        let none = Rlimit {
            current: Some(0),
            maximum: getrlimit(Resource::Nofile).maximum,
        };
        let before = prlimit(pid, Resource::Nofile, none).unwrap();
        let outcome = act();
        prlimit(pid, Resource::Nofile, before).unwrap();
        outcome
    }

    pub fn stop(&mut self) -> ExitStatus {
        self.signal(Signal::TERM);
        self.wait()
    }

    pub fn wait(&mut self) -> ExitStatus {
        eventually("the proxy exits", || {
            self.child.try_wait().unwrap().is_some()
        });
        self.child.wait().unwrap()
    }

    pub fn kill(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }

    /// After `stop` or `kill`. The ports change.
    pub fn resume(&mut self) {
        (self.child, self.address, self.admin) =
            launch(self.home.path(), &self.shell_setup, &self.messages);
    }

    pub fn restart(&mut self) {
        assert!(self.stop().success());
        self.resume();
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!("{}", self.messages());
        } else {
            assert!(!self.messages().contains("panicked"), "{}", self.messages());
        }
    }
}

fn launch(
    home: &Path,
    shell_setup: &str,
    messages: &Arc<Mutex<String>>,
) -> (Child, SocketAddr, SocketAddr) {
    let serve = "serve --config config.toml --data-dir data --listen 127.0.0.1:0 --admin-listen 127.0.0.1:0";
    let mut shell = Command::new("sh");
    shell
        .arg("-c")
        .arg(format!("{shell_setup} && exec \"$0\" {serve} 2>&1"))
        .arg(BINARY)
        .env_remove("RUST_LOG")
        .current_dir(home);
    let mut child = shell.stdout(Stdio::piped()).spawn().unwrap();
    let messages = messages.clone();
    let lines = BufReader::new(child.stdout.take().unwrap())
        .lines()
        .map_while(Result::ok);
    let record = messages.clone();
    let mut lines = lines.inspect(move |line| *record.lock().unwrap() += &format!("{line}\n"));
    let addresses = lines.find_map(|line| {
        let (proxy, rest) = line
            .split_once("proxy on ")?
            .1
            .split_once(", dashboard on http://")?;
        Some((proxy.parse().ok()?, rest.split('/').next()?.parse().ok()?))
    });
    let (address, admin) =
        addresses.unwrap_or_else(|| panic!("it did not start: {}", messages.lock().unwrap()));
    std::thread::spawn(move || lines.for_each(drop));
    (child, address, admin)
}
