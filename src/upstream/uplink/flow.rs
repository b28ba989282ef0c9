//! What a socket's reader and the ticker share: whom it serves, and what it may read.

use std::net::IpAddr;
use std::os::fd::RawFd;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::task::{Context, Poll};

use futures_util::task::AtomicWaker;
use parking_lot::Mutex;

use super::tcp::{self, TcpInfo};
use crate::link::Priority;

/// The credit of a flow that is not held back.
const UNLIMITED: i64 = i64::MAX;

/// For whom a connection is being used.
#[derive(Clone, Copy)]
pub struct Owner<'a> {
    pub client: IpAddr,
    /// Set for a prefetch.
    pub promotion: Option<&'a Promotion>,
}

/// Keeps a prefetch in the background until a client turns out to want it.
#[derive(Default)]
pub struct Promotion(Mutex<Standing>);

enum Standing {
    Background(Weak<Flow>),
    Promoted,
}

impl Default for Standing {
    fn default() -> Self {
        Self::Background(Weak::new())
    }
}

impl Promotion {
    pub fn promote(&self) {
        let earlier = std::mem::replace(&mut *self.0.lock(), Standing::Promoted);
        if let Standing::Background(flow) = earlier
            && let Some(flow) = flow.upgrade()
        {
            flow.is_background.store(false, Relaxed);
        }
    }

    pub fn is_promoted(&self) -> bool {
        matches!(*self.0.lock(), Standing::Promoted)
    }
}

pub struct Flow {
    pub(super) host: Arc<str>,
    /// False on the LAN, where nothing is paced.
    pub(super) crosses_link: bool,
    pub(super) is_tunnel: AtomicBool,
    /// Whether the ticker has it, or is about to.
    pub(super) is_listed: AtomicBool,
    /// Whether it has been read or written since the ticker last looked.
    pub(super) was_used: AtomicBool,
    pub(super) bytes_read: AtomicU64,
    pub(super) announced: AtomicU64,
    client: Mutex<IpAddr>,
    is_background: AtomicBool,
    /// The bytes that may be read before the next tick.
    credit: AtomicI64,
    reader: AtomicWaker,
    /// Cleared before the socket closes, so that its number is never used for another's.
    socket: Mutex<Option<RawFd>>,
}

impl Flow {
    pub(super) fn new(socket: RawFd, host: &str, client: IpAddr, crosses_link: bool) -> Self {
        Self {
            host: host.into(),
            crosses_link,
            is_tunnel: AtomicBool::new(false),
            is_listed: AtomicBool::new(false),
            was_used: AtomicBool::new(false),
            bytes_read: AtomicU64::new(0),
            announced: AtomicU64::new(0),
            client: Mutex::new(client),
            is_background: AtomicBool::new(false),
            credit: AtomicI64::new(UNLIMITED),
            reader: AtomicWaker::new(),
            socket: Mutex::new(Some(socket)),
        }
    }

    /// From now on its bytes are this owner's.
    pub fn assign(self: &Arc<Self>, owner: Owner) {
        *self.client.lock() = owner.client;
        self.announce(0);
        let mut standing = owner.promotion.map(|promotion| promotion.0.lock());
        let mut is_background = false;
        if let Some(Standing::Background(flow)) = standing.as_deref_mut() {
            *flow = Arc::downgrade(self);
            is_background = true;
        }
        // Under the promotion's lock, so that one which comes just now is not undone.
        self.is_background.store(is_background, Relaxed);
    }

    /// It now carries a response of this length, and nothing else.
    pub fn announce(&self, length: u64) {
        self.announced.store(length, Relaxed);
    }

    pub fn mark_as_tunnel(&self) {
        self.is_tunnel.store(true, Relaxed);
    }

    pub fn client(&self) -> IpAddr {
        *self.client.lock()
    }

    pub fn priority(&self) -> Priority {
        if self.is_background.load(Relaxed) {
            Priority::Background
        } else {
            Priority::Foreground
        }
    }

    pub fn crosses_link(&self) -> bool {
        self.crosses_link
    }

    pub fn is_held_back(&self) -> bool {
        self.credit.load(Relaxed) != UNLIMITED
    }

    /// The most that may be read now.
    pub(super) fn poll_credit(&self, cx: &mut Context) -> Poll<usize> {
        if self.credit.load(Relaxed) <= 0 {
            self.reader.register(cx.waker());
        }
        match self.credit.load(Relaxed) {
            ..=0 => Poll::Pending,
            credit => Poll::Ready(credit.try_into().unwrap_or(usize::MAX)),
        }
    }

    pub(super) fn spend(&self, bytes: usize) {
        self.bytes_read.fetch_add(bytes as u64, Relaxed);
        let spend = |credit| (credit != UNLIMITED).then(|| credit - bytes as i64);
        _ = self.credit.try_update(Relaxed, Relaxed, spend);
    }

    /// Adds `bytes` to its credit, up to `burst`.
    pub(super) fn top_up(&self, bytes: u64, burst: u64) {
        let top_up = |credit: i64| Some(credit.saturating_add_unsigned(bytes).min(burst as i64));
        _ = self.credit.try_update(Relaxed, Relaxed, top_up);
        self.reader.wake();
    }

    pub(super) fn release(&self) {
        if self.credit.swap(UNLIMITED, Relaxed) != UNLIMITED {
            self.clamp_window(u64::MAX);
            self.reader.wake();
        }
    }

    pub(super) fn is_open(&self) -> bool {
        self.socket.lock().is_some()
    }

    pub(super) fn info(&self) -> Option<TcpInfo> {
        let socket = self.socket.lock();
        tcp::info((*socket)?)
    }

    pub(super) fn clamp_window(&self, bytes: u64) {
        let socket = self.socket.lock();
        if let Some(socket) = *socket {
            tcp::clamp_window(socket, bytes);
        }
    }

    pub(super) fn note_closing(&self) {
        *self.socket.lock() = None;
    }
}
