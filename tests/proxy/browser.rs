//! Headless Chromium, driven over its debugging pipe.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{Receiver, channel};

use rustix::process::{Pid, Signal, geteuid, kill_process_group};
use serde_json::{Value, json};

use crate::support::{PATIENCE, eventually};

const FLAGS: &str = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking \
    --disable-component-update --disable-sync --no-proxy-server --remote-debugging-pipe \
    '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1'";

pub struct Browser {
    child: Child,
    answers: Receiver<Value>,
    calls: u64,
    session: Option<Value>,
    /// Uncaught exceptions, and what the browser refused or failed to load.
    pub complaints: Vec<Value>,
    _profile: tempfile::TempDir,
}

impl Browser {
    pub fn open(url: &str) -> Self {
        let profile = tempfile::tempdir().unwrap();
        let sandbox = if geteuid().is_root() {
            "--no-sandbox"
        } else {
            ""
        };
        let script = format!(
            "exec chromium {FLAGS} {sandbox} --user-data-dir=\"$0\" 3<&0 4>&1 >/dev/null 2>&1"
        );
        let mut shell = Command::new("sh");
        shell
            .args(["-c", &script])
            .arg(profile.path())
            .process_group(0);
        let mut child = shell
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let messages = BufReader::new(child.stdout.take().unwrap()).split(0);
        let (sender, answers) = channel();
        std::thread::spawn(move || {
            messages
                .map_while(Result::ok)
                .flat_map(|text| serde_json::from_slice(&text))
                .try_for_each(|m| sender.send(m))
        });
        let mut browser = Self {
            child,
            answers,
            calls: 0,
            session: None,
            complaints: Vec::new(),
            _profile: profile,
        };

        let tab = browser.call("Target.createTarget", json!({ "url": "about:blank" }));
        let attached = browser.call(
            "Target.attachToTarget",
            json!({ "targetId": tab["targetId"], "flatten": true }),
        );
        browser.session = Some(attached["sessionId"].clone());
        browser.call("Runtime.enable", json!({}));
        browser.call("Log.enable", json!({}));
        browser.call("Page.navigate", json!({ "url": url }));
        browser
    }

    pub fn call(&mut self, method: &str, parameters: Value) -> Value {
        self.calls += 1;
        let mut call = json!({ "id": self.calls, "method": method, "params": parameters });
        if let Some(session) = &self.session {
            call["sessionId"] = session.clone();
        }
        self.child
            .stdin
            .as_ref()
            .unwrap()
            .write_all(format!("{call}\0").as_bytes())
            .expect("is chromium installed?");
        loop {
            let message = self
                .answers
                .recv_timeout(PATIENCE)
                .expect("chromium does not answer");
            if message["id"] == self.calls {
                return message["result"].clone();
            }
            if message["method"] == "Runtime.exceptionThrown"
                || message["params"]["entry"]["level"] == "error"
            {
                self.complaints.push(message);
            }
        }
    }

    pub fn run(&mut self, script: &str) -> Value {
        self.call(
            "Runtime.evaluate",
            json!({ "expression": script, "returnByValue": true }),
        )["result"]["value"]
            .clone()
    }

    /// Waits until the element with this id is in view and holds these words.
    #[track_caller]
    pub fn await_text(&mut self, id: &str, words: &str) {
        let script = format!(
            "[document.getElementById('{id}')].find((found) => found?.checkVisibility())?.textContent"
        );
        eventually(&format!("#{id} shows {words}"), || {
            self.run(&script)
                .as_str()
                .is_some_and(|text| text.contains(words))
        });
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        _ = kill_process_group(Pid::from_child(&self.child), Signal::KILL);
        _ = self.child.wait();
    }
}
