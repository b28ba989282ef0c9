//! How requests tell the learner what happened: through a bounded queue that drops events under
//! load.
//!
//! Posting never blocks. One thread reads, and is woken only if it has said that it sleeps.

use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::thread::Thread;
use std::time::Duration;

use crossbeam_queue::ArrayQueue;
use http::HeaderMap;
use prometheus_client::metrics::counter::Counter;

use super::access_log::{Outcome, Shareable};
use super::profile::Profile;
use crate::acl::Principal;
use crate::base::traffic::{Destination, Id, Millis};
use crate::semantics::url::Url;

const CAPACITY: usize = 1024;

pub enum Event {
    Started(Started),
    Ended(Ended),
    /// The request fields that a URL's response varies on.
    Varied {
        url: Id,
        fields: Box<HeaderMap>,
    },
    /// The parts that a page's Link field names.
    Preloads {
        client: IpAddr,
        page: Url,
        parts: Vec<(Url, Destination)>,
        at: Millis,
    },
    /// A tunnel is about to be dialled, from which the planner guesses the next ones.
    Tunnel {
        client: Principal,
        site: Url,
        at: Millis,
    },
}

/// A client's own GET has been admitted.
pub struct Started {
    pub client: Principal,
    pub url: Url,
    pub destination: Destination,
    pub referrer: Option<Arc<str>>,
    pub profile: Arc<Profile>,
    pub at: Millis,
}

/// Any request or tunnel is over.
pub struct Ended {
    pub client: IpAddr,
    pub url: Url,
    pub destination: Destination,
    /// Whether its [`Started`] was posted.
    pub was_started: bool,
    pub outcome: Outcome,
    pub status: u16,
    pub shareable: Option<Shareable>,
    pub bytes: u64,
    pub at: Millis,
}

pub struct EventQueue {
    events: ArrayQueue<Event>,
    reader: OnceLock<Thread>,
    is_asleep: AtomicBool,
    dropped: Counter,
}

impl EventQueue {
    pub fn new(dropped: Counter) -> Self {
        Self {
            events: ArrayQueue::new(CAPACITY),
            reader: OnceLock::new(),
            is_asleep: AtomicBool::new(false),
            dropped,
        }
    }

    /// Whether a request that starts now should be told of. Half the room is kept for the ends of
    /// those that were.
    pub fn has_room(&self) -> bool {
        let has_room = self.events.len() < CAPACITY / 2;
        if !has_room {
            self.dropped.inc();
        }
        has_room
    }

    pub fn post(&self, event: Event) {
        if self.events.push(event).is_err() {
            self.dropped.inc();
        }
        self.wake();
    }

    pub fn wake(&self) {
        if self.is_asleep.load(SeqCst) && self.is_asleep.swap(false, SeqCst) {
            self.reader.get().into_iter().for_each(Thread::unpark);
        }
    }

    /// At most one queueful, so that a busy proxy cannot keep the reader here.
    pub fn take(&self) -> impl Iterator<Item = Event> {
        std::iter::from_fn(|| self.events.pop()).take(CAPACITY)
    }

    /// Sleeps until there is something to do, or `limit` has passed. Only one thread may call this.
    pub fn wait(&self, limit: Duration, has_other_work: impl Fn() -> bool) {
        let reader = self.reader.get_or_init(std::thread::current);
        debug_assert_eq!(reader.id(), std::thread::current().id());
        // Set before the look at the queue, so that a post in between wakes this thread.
        self.is_asleep.store(true, SeqCst);
        if self.events.is_empty() && !has_other_work() {
            std::thread::park_timeout(limit);
        }
        self.is_asleep.store(false, SeqCst);
    }
}
