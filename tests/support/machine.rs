//! An unkind machine: a wall clock that a test can set, and namespaces with their own mounts,
//! network and name server. The real machine's are never touched.

use std::net::UdpSocket;
use std::path::PathBuf;
use std::process::Command;
use std::sync::{Arc, Mutex};

use tempfile::TempDir;

use super::Proxy;

/// The wall clock of the proxies that it starts. It needs libfaketime.
pub struct Clock(TempDir);

impl Clock {
    /// `offset` is from the true time, such as `-3d`.
    pub fn at(offset: &str) -> Self {
        let clock = Self(tempfile::tempdir().unwrap());
        clock.set(offset);
        clock
    }

    pub fn set(&self, offset: &str) {
        let next = self.0.path().join("next");
        std::fs::write(&next, offset).unwrap();
        std::fs::rename(next, self.file()).unwrap();
        // The proxy reuses a reading for a millisecond.
        std::thread::sleep(std::time::Duration::from_millis(2));
    }

    fn file(&self) -> PathBuf {
        self.0.path().join("offset")
    }

    pub fn proxy(&self, config: &str) -> Proxy {
        let setup = format!(
            "library=$(ls /usr/lib/*/faketime/libfaketimeMT.so.1) && export LD_PRELOAD=$library \
             FAKETIME_TIMESTAMP_FILE={:?} FAKETIME_NO_CACHE=1 FAKETIME_DONT_FAKE_MONOTONIC=1",
            self.file()
        );
        Proxy::under(config, &setup)
    }
}

/// Runs `test` as root of new namespaces, by running the calling test again there.
pub fn isolated(test: impl FnOnce()) {
    const INSIDE: &str = "INSIDE_TEST_NAMESPACE";
    if std::env::var_os(INSIDE).is_some() {
        return test();
    }
    let script = "ip link set lo up && exec \"$0\" --ignored --exact $1";
    let output = Command::new("unshare")
        .args(["--map-root-user", "--mount", "--net", "sh", "-c", script])
        .arg(std::env::current_exe().unwrap())
        .arg(std::thread::current().name().unwrap())
        .env(INSIDE, "1")
        .output()
        .unwrap();
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(
        report.contains("ok. 1 passed"),
        "{report}{}",
        String::from_utf8_lossy(&output.stderr)
    );
}

/// Is silent on names with the label `wan`, as if the link were down, and says that any
/// other name outside its zone does not exist.
pub struct NameServer(Arc<Mutex<Vec<String>>>);

impl NameServer {
    /// Gives `test` a system that asks this server, and has these files. Every name in `zone` is
    /// 127.0.0.1. One written as `name=target` is so through a CNAME.
    pub fn isolated(
        resolv_conf: &str,
        hosts: &str,
        zone: &'static [&'static str],
        test: impl FnOnce(Self),
    ) {
        isolated(|| {
            let resolv_conf = format!("nameserver 127.0.0.1\n{resolv_conf}\n");
            let _files = [
                ("/etc/resolv.conf", &*resolv_conf),
                ("/etc/hosts", hosts),
                ("/etc/nsswitch.conf", "hosts: files dns\n"),
            ]
            .map(|(path, text)| {
                let file = tempfile::NamedTempFile::new().unwrap();
                std::fs::write(&file, text).unwrap();
                let mount = Command::new("mount")
                    .arg("--bind")
                    .arg(file.path())
                    .arg(path)
                    .status();
                assert!(mount.unwrap().success());
                file
            });
            test(Self::start(zone));
        });
    }

    fn start(zone: &'static [&'static str]) -> Self {
        let socket = UdpSocket::bind("127.0.0.1:53").unwrap();
        let asked = Arc::<Mutex<Vec<String>>>::default();
        let record = asked.clone();
        std::thread::spawn(move || {
            let mut buffer = [0; 512];
            while let Ok((length, peer)) = socket.recv_from(&mut buffer) {
                let name = name_in(&buffer[12..length]);
                if !name.split('.').any(|label| label == "wan") {
                    _ = socket.send_to(&reply(&buffer, &name, zone), peer);
                }
                record.lock().unwrap().push(name);
            }
        });
        Self(asked)
    }

    pub fn was_asked(&self, name: &str) -> bool {
        self.0.lock().unwrap().iter().any(|asked| asked == name)
    }
}

fn name_in(mut question: &[u8]) -> String {
    let mut labels = Vec::new();
    while let [length @ 1..=255, rest @ ..] = question {
        let (label, rest) = rest.split_at(usize::from(*length));
        labels.push(String::from_utf8_lossy(label));
        question = rest;
    }
    labels.join(".")
}

fn encoded(name: &str) -> Vec<u8> {
    let labels = name.split('.').chain([""]);
    labels
        .flat_map(|label| [&[label.len() as u8], label.as_bytes()].concat())
        .collect()
}

fn reply(query: &[u8], name: &str, zone: &[&str]) -> Vec<u8> {
    const A: u8 = 1;
    const CNAME: u8 = 5;
    let record = |owner: &str, kind: u8, data: &[u8]| {
        let fixed = [0, kind, 0, 1, 0, 0, 0, 60, 0, data.len() as u8];
        [&encoded(owner), &fixed[..], data].concat()
    };
    let question = &query[12..12 + encoded(name).len() + 4];
    let mut entries = zone.iter().map(|it| it.split_once('=').unwrap_or((it, it)));
    let entry = entries.find(|&(owner, _)| owner == name);
    let mut records = Vec::new();
    if let Some((_, target)) = entry.filter(|_| question.ends_with(&[0, A, 0, 1])) {
        if target != name {
            records.push(record(name, CNAME, &encoded(target)));
        }
        records.push(record(target, A, &[127, 0, 0, 1]));
    }
    let code = if entry.is_some() { 0x80 } else { 0x83 };
    let header = [0x81, code, 0, 1, 0, records.len() as u8, 0, 0, 0, 0];
    [&query[..2], &header, question, &records.concat()].concat()
}
