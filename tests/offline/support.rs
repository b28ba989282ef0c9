//! Runs the commands that need no network, in a folder of their own.

use std::io::Write;
use std::path::PathBuf;
use std::process::{Command, Output, Stdio};

use serde_json::Value;

pub struct Folder(tempfile::TempDir);

impl Folder {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), bytes).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    /// `arguments` are separated by spaces.
    pub fn run(&self, arguments: &str, input: &[u8]) -> Output {
        let mut child = Command::new(env!("CARGO_BIN_EXE_forecache"))
            .args(arguments.split(' '))
            .current_dir(self.0.path())
            .env_clear()
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        child.stdin.take().unwrap().write_all(input).unwrap();
        child.wait_with_output().unwrap()
    }

    pub fn output(&self, arguments: &str) -> String {
        let output = self.run(arguments, b"");
        assert!(
            output.status.success(),
            "{arguments}: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        String::from_utf8(output.stdout).unwrap()
    }

    pub fn json(&self, arguments: &str) -> Value {
        serde_json::from_str(&self.output(&format!("{arguments} --json"))).unwrap()
    }

    /// What a command that must fail, without a panic, says.
    pub fn error(&self, arguments: &str) -> String {
        let output = self.run(arguments, b"");
        assert!(
            matches!(output.status.code(), Some(1 | 2)),
            "{arguments}: {output:?}"
        );
        String::from_utf8(output.stderr).unwrap()
    }
}

/// A line in Squid's native format.
pub fn line(second: usize, client: usize, url: &str, bytes: usize) -> String {
    let time = 1_700_000_000 + second;
    format!(
        "{time}.000      0 10.0.0.{client} TCP_MISS/200 {bytes} GET {url} - HIER_DIRECT/192.0.2.1 -\n"
    )
}

/// Five clients who mostly read on from page to page, each page with an image, and now and then
/// something new.
pub fn browsing(pages: usize) -> String {
    let mut random = fastrand::Rng::with_seed(1);
    let mut places = [0; 5];
    let mut load = |number: usize| {
        let client = random.usize(..places.len());
        let page = &mut places[client];
        *page = match random.u8(..10) {
            0..6 if *page < 40 => *page + 1,
            0..8 => random.usize(..4) * 10,
            _ => 100 + number,
        };
        let url = format!("http://site{}.test/{page}", *page / 10 % 4);
        let second = number * 400;
        line(second, client, &url, 2000 + *page % 7 * 500)
            + &line(second + 1, client, &format!("{url}.gif"), 900)
    };
    (0..pages).map(&mut load).collect()
}
