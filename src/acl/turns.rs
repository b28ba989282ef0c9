//! Shares the time for checking passwords fairly.
//!
//! A check queues three times: behind its client's others for the same user, behind its client's
//! others, and for a core. Each of the first two lets one through at a time. So a client has one
//! core at most, and however many guesses it sends, another client waits for only one of them. The
//! same holds between the users behind one address.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::base::traffic::Id;

/// In the queue of one client, or of one of its users.
const MAX_WAITING: usize = 1024;
/// Each holds a thread of the blocking pool.
const MAX_CORES: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Queue {
    User(IpAddr, Id),
    Client(IpAddr),
}

struct Line {
    head: Arc<Semaphore>,
    length: usize,
}

/// A queue is here only while somebody is in it, so the connections bound them.
type Lines = Arc<Mutex<HashMap<Queue, Line>>>;

pub struct Turns {
    lines: Lines,
    cores: Arc<Semaphore>,
}

/// A place in a queue, which is left when this is dropped.
pub struct Place {
    lines: Lines,
    queue: Queue,
    at_head: Option<OwnedSemaphorePermit>,
}

/// The right to use a core.
pub struct Turn {
    _client: Place,
    _core: OwnedSemaphorePermit,
}

impl Default for Turns {
    fn default() -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        // One is left for those who have signed in.
        Self::on_cores((cores - 1).clamp(1, MAX_CORES))
    }
}

impl Turns {
    fn on_cores(cores: usize) -> Self {
        Self {
            lines: Lines::default(),
            cores: Arc::new(Semaphore::new(cores)),
        }
    }

    /// The first queue. `None` if it is full.
    pub async fn wait_as_user(&self, client: IpAddr, user: &str) -> Option<Place> {
        self.wait_in(Queue::User(client, Id::of(user))).await
    }

    /// The other two. `None` if the client's is full.
    pub async fn wait_for_core(&self, client: IpAddr) -> Option<Turn> {
        Some(Turn {
            _client: self.wait_in(Queue::Client(client)).await?,
            _core: self.cores.clone().acquire_owned().await.ok()?,
        })
    }

    async fn wait_in(&self, queue: Queue) -> Option<Place> {
        let head = self.join(queue)?;
        let mut place = Place {
            lines: self.lines.clone(),
            queue,
            at_head: None,
        };
        place.at_head = head.acquire_owned().await.ok();
        Some(place)
    }

    fn join(&self, queue: Queue) -> Option<Arc<Semaphore>> {
        let mut lines = self.lines.lock();
        let line = lines.entry(queue).or_insert_with(|| Line {
            head: Arc::new(Semaphore::new(1)),
            length: 0,
        });
        (line.length < MAX_WAITING).then(|| {
            line.length += 1;
            line.head.clone()
        })
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut lines = self.lines.lock();
        if let Some(line) = lines.get_mut(&self.queue) {
            line.length -= 1;
            if line.length == 0 {
                lines.remove(&self.queue);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;
    use std::pin::pin;

    use futures_util::FutureExt;

    use super::*;

    const GUESSER: IpAddr = IpAddr::V4(Ipv4Addr::new(10, 0, 0, 1));
    const OTHER: IpAddr = IpAddr::V4(Ipv4Addr::new(10, 0, 0, 2));

    #[test]
    fn a_client_has_one_core_at_most() {
        let turns = Turns::on_cores(4);
        let _first = turns.wait_for_core(GUESSER).now_or_never().unwrap();

        assert!(turns.wait_for_core(GUESSER).now_or_never().is_none());
        assert!(turns.wait_for_core(OTHER).now_or_never().is_some());
    }

    #[test]
    fn another_client_overtakes_a_full_queue_of_guesses() {
        let turns = Turns::on_cores(1);
        let running = turns.wait_for_core(GUESSER).now_or_never().unwrap();
        let mut guesses: Vec<_> = (1..MAX_WAITING)
            .map(|_| Box::pin(turns.wait_for_core(GUESSER)))
            .collect();
        assert!(guesses.iter_mut().all(|it| it.now_or_never().is_none()));
        assert!(matches!(
            turns.wait_for_core(GUESSER).now_or_never(),
            Some(None)
        ));
        let mut other = pin!(turns.wait_for_core(OTHER));
        assert!(other.as_mut().now_or_never().is_none());

        drop(running);

        assert!(guesses.iter_mut().all(|it| it.now_or_never().is_none()));
        assert!(matches!(other.now_or_never(), Some(Some(_))));
        drop(guesses);
        assert!(turns.lines.lock().is_empty());
    }
}
