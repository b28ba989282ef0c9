//! Notices a peer that keeps its reader waiting. Time in which nobody reads does not count.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::time::{Instant, Sleep, sleep};

/// One timer serves every wait, as putting it off costs far less than starting another.
#[derive(Default)]
pub struct Stall {
    timer: Option<Pin<Box<Sleep>>>,
    is_running: bool,
}

impl Stall {
    /// Passes on what is ready, or gives `None` once the wait has lasted for `limit`.
    pub fn watch<T>(
        &mut self,
        poll: Poll<T>,
        limit: Duration,
        cx: &mut Context,
    ) -> Poll<Option<T>> {
        if let Poll::Ready(value) = poll {
            self.is_running = false;
            return Poll::Ready(Some(value));
        }
        let timer = self.timer.get_or_insert_with(|| Box::pin(sleep(limit)));
        if !std::mem::replace(&mut self.is_running, true) {
            timer.as_mut().reset(Instant::now() + limit);
        }
        ready!(timer.as_mut().poll(cx));
        self.is_running = false;
        Poll::Ready(None)
    }
}
