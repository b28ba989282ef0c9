//! What the gateway's tests share: a few names for one origin, users, and a folder for files.

use std::path::PathBuf;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::Value;

use crate::support::machine::Clock;
use crate::support::*;

pub const NAMES: [&str; 5] = [
    "school.test",
    "www.school.test",
    "games.test",
    "www.games.test",
    "endgames.test",
];
/// Of "pw", as `htpasswd` writes it by default.
const HASH: &str = "$apr1$o.q4BxXt$0WYM7WZ2fmJY3bfiwqwJj.";

pub struct School {
    pub origin: Origin,
    folder: tempfile::TempDir,
}

impl School {
    pub fn new(origin: Origin) -> Self {
        let school = Self {
            origin,
            folder: tempfile::tempdir().unwrap(),
        };
        school.write("users", format!("teacher:{HASH}\npupil:{HASH}\n"));
        school
    }

    /// Its origin has 1,000 bytes under each path, which are cacheable but under `/live`.
    pub fn plain() -> Self {
        Self::new(Origin::new(|request| match request.target() {
            "/live" => ok([0; 1000]).with("Cache-Control: no-store"),
            "/broken" => status(503),
            _ => fresh([0; 1000]),
        }))
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        let path = self.path(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, bytes).unwrap();
    }

    /// In `settings`, `HOME` stands for the folder.
    pub fn config(&self, settings: &str) -> String {
        let hosts = NAMES
            .map(|name| format!("'{name}' = ['127.0.0.1']"))
            .join(", ");
        let settings = settings.replace("HOME", self.folder.path().to_str().unwrap());
        format!("upstream.hosts = {{ {hosts} }}\n{settings}")
    }

    pub fn proxy(&self, settings: &str) -> Proxy {
        Proxy::with(&self.config(settings))
    }

    pub fn at(&self, host: &str) -> String {
        format!("{host}:{}", self.origin.address.port())
    }

    /// `who` is a client's address, and may go on with a space and a user. `place` is a host and a path.
    pub fn get(&self, proxy: &Proxy, who: &str, place: &str) -> Message {
        let (host, path) = place.split_once('/').unwrap_or((place, ""));
        ask(
            proxy.address,
            who,
            &format!("GET http://{}/{path}", self.at(host)),
        )
        .response()
    }

    pub fn open_names(&self, proxy: &Proxy) -> Vec<&'static str> {
        let is_open = |name: &&str| self.get(proxy, "127.0.0.1", name).status() == 200;
        NAMES.into_iter().filter(is_open).collect()
    }
}

pub fn ask(proxy: std::net::SocketAddr, who: &str, line: &str) -> Wire {
    let (client, user) = who.split_once(' ').unwrap_or((who, ""));
    let mut fields = vec!["Host: school.test".to_owned()];
    if !user.is_empty() {
        let credentials = BASE64_STANDARD.encode(format!("{user}:pw"));
        fields.push(format!("Proxy-Authorization: Basic {credentials}"));
    }
    if line.starts_with("POST") {
        fields.push("Content-Length: 0".to_owned());
    }
    let mut wire = Wire::between(client, proxy);
    wire.ask(line, &fields.join(" | "));
    wire
}

/// Each row's name, and then these fields, with spaces between.
pub fn usage(proxy: &Proxy, query: &str, fields: &str) -> Vec<String> {
    eventually("every request has ended", || {
        proxy.metric("unfinished") == 0
    });
    let page = proxy.admin_get(&format!("/api/usage?{query}"));
    let rows: Vec<Value> = serde_json::from_slice(&page.body).unwrap();
    let line = |row: &Value| {
        let counts = fields.split(' ').map(|field| format!(" {}", row[field]));
        row["name"].as_str().unwrap().to_owned() + &counts.collect::<String>()
    };
    rows.iter().map(line).collect()
}

/// A clock that runs on from `time`, which is local.
pub fn clock_at(time: &str) -> Clock {
    let clock = Clock::at("+0");
    set(&clock, time);
    clock
}

pub fn set(clock: &Clock, time: &str) {
    let wanted: jiff::civil::DateTime = time.parse().unwrap();
    let wanted = jiff::tz::TimeZone::system().to_timestamp(wanted).unwrap();
    let seconds = wanted.as_second() - jiff::Timestamp::now().as_second();
    clock.set(&format!("{seconds:+}"));
}
