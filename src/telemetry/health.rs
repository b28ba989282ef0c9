//! Knows whether the threads that must last as long as the process still run.
//!
//! Requests go on being served without them, so nothing else would show that one has died.

use std::collections::BTreeMap;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread::JoinHandle;

use parking_lot::Mutex;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Life {
    Running,
    Dead,
}

/// Clones watch the same threads.
#[derive(Clone, Default)]
pub struct Health(Arc<Mutex<BTreeMap<&'static str, Life>>>);

impl Health {
    /// Starts a thread whose end, by a panic or a return, is a fault.
    pub fn spawn(
        &self,
        name: &'static str,
        work: impl FnOnce() + Send + 'static,
    ) -> io::Result<JoinHandle<()>> {
        let before = self.0.lock().insert(name, Life::Running);
        debug_assert!(before.is_none(), "two threads are called {name}");
        let health = self.clone();
        let watched = move || {
            _ = catch_unwind(AssertUnwindSafe(work));
            health.0.lock().insert(name, Life::Dead);
            tracing::error!("the {name} thread has died; restart the proxy");
        };
        let started = std::thread::Builder::new().name(name.into()).spawn(watched);
        started.inspect_err(|_| _ = self.0.lock().insert(name, Life::Dead))
    }

    /// The names of the threads in this state.
    pub fn threads(&self, wanted: Life) -> Vec<&'static str> {
        let threads = self.0.lock();
        threads
            .iter()
            .filter(|(_, life)| **life == wanted)
            .map(|(name, _)| *name)
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_thread_that_panics_or_returns_is_dead() {
        let health = Health::default();
        let (_keep, never) = std::sync::mpsc::channel::<()>();
        health.spawn("waits", move || _ = never.recv()).unwrap();
        health
            .spawn("panics", || panic!("on purpose"))
            .unwrap()
            .join()
            .unwrap();
        health.spawn("returns", || {}).unwrap().join().unwrap();

        assert_eq!(health.threads(Life::Dead), ["panics", "returns"]);
        assert_eq!(health.threads(Life::Running), ["waits"]);
    }
}
