//! One connection, and the task that drives it.
//!
//! The task ends when the origin closes the connection, or when the session and all its streams
//! have been dropped.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::task::AtomicWaker;
use h2::client::{self, SendRequest};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::task::AbortHandle;

use super::ledger::{FIRST_WINDOW, Ledger, StreamKey, UploadSize};
use crate::link::Priority;
use crate::upstream::dialer::Peer;
use crate::upstream::error::UpstreamError;
use crate::upstream::stream::Duplex;
use crate::upstream::uplink::{Flow, Owner};

/// Until the origin's SETTINGS come, which would take a round trip to wait for (§6.5.2).
const ASSUMED_STREAM_LIMIT: usize = 100;
/// The streams' windows bound the memory. This one must never be what a paused stream uses up.
const CONNECTION_WINDOW: u32 = 1 << 30;
/// Of an upload, beyond what the socket has taken.
const WRITE_AHEAD: usize = 256 << 10;

pub struct Session {
    pub peer: SocketAddr,
    flow: Arc<Flow>,
    sender: SendRequest<Bytes>,
    ledger: Mutex<Ledger>,
    window: Arc<WantedWindow>,
    stream_limit: watch::Receiver<usize>,
    /// Set once the origin has refused or broken a stream, as it may the next.
    is_retired: AtomicBool,
    task: AbortHandle,
}

/// A request that is looking for a connection.
#[derive(Clone, Copy)]
pub struct Applicant<'a> {
    pub upload: UploadSize,
    pub owner: Owner<'a>,
    pub is_link_narrow: bool,
}

/// Only the task can change the setting.
struct WantedWindow {
    bytes: AtomicU32,
    task: AtomicWaker,
}

/// A place for one stream, which is given up when this is dropped.
pub struct Slot {
    session: Arc<Session>,
    key: StreamKey,
    /// How many streams there were when it came, itself included.
    position: usize,
}

impl Session {
    /// `round_trip` is a first estimate, and may be too long.
    pub async fn start(
        stream: Box<dyn Duplex>,
        peer: Peer,
        longest_head: usize,
        round_trip: Duration,
    ) -> Result<Arc<Self>, UpstreamError> {
        let (sender, connection) = client::Builder::new()
            .enable_push(false)
            .initial_max_send_streams(ASSUMED_STREAM_LIMIT)
            .initial_window_size(FIRST_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_send_buffer_size(WRITE_AHEAD)
            .max_header_list_size(longest_head as u32)
            .handshake(stream)
            .await
            .map_err(|error| UpstreamError::over_http2(&error))?;
        let window = Arc::new(WantedWindow {
            bytes: AtomicU32::new(FIRST_WINDOW),
            task: AtomicWaker::new(),
        });
        let (limit, stream_limit) = watch::channel(ASSUMED_STREAM_LIMIT);
        let task = tokio::spawn(drive(connection, window.clone(), limit)).abort_handle();
        Ok(Arc::new(Self {
            peer: peer.address,
            flow: peer.flow,
            sender,
            ledger: Mutex::new(Ledger::new(round_trip, Instant::now())),
            window,
            stream_limit,
            is_retired: AtomicBool::new(false),
            task,
        }))
    }

    /// `None` if the request would be better off on another connection.
    pub fn admit(self: &Arc<Self>, applicant: Applicant) -> Option<Slot> {
        let now = Instant::now();
        let limit = *self.stream_limit.borrow();
        let mut ledger = self.ledger.lock();
        let suits = !self.is_retired.load(Relaxed)
            && ledger.has_room(applicant.upload, limit, now)
            && (ledger.len() == 0 || self.can_pace_with(applicant));
        suits.then(|| self.open(&mut ledger, applicant))
    }

    /// The pacer sees connections, and not their streams. So on a narrow link a busy connection
    /// serves one client, and a page does not join a download that is being held back.
    fn can_pace_with(&self, applicant: Applicant) -> bool {
        if !applicant.is_link_narrow || !self.flow.crosses_link() {
            return true;
        }
        let is_bulk = self.flow.is_held_back() && self.flow.priority() == Priority::Foreground;
        self.flow.client() == applicant.owner.client && !is_bulk
    }

    /// For the request that has made the connection.
    pub fn admit_first(self: &Arc<Self>, applicant: Applicant) -> Slot {
        self.open(&mut self.ledger.lock(), applicant)
    }

    fn open(self: &Arc<Self>, ledger: &mut Ledger, applicant: Applicant) -> Slot {
        // A prefetch must not put the streams that somebody awaits in the background.
        let is_awaited = ledger.len() > 0 && self.flow.priority() == Priority::Foreground;
        if applicant.owner.promotion.is_none() || !is_awaited {
            self.flow.assign(applicant.owner);
        }
        let key = ledger.open(applicant.upload, Instant::now());
        self.window.set(ledger.window());
        Slot {
            session: self.clone(),
            key,
            position: ledger.len(),
        }
    }

    /// False after a GOAWAY, or once nothing has been heard for `lifetime`.
    pub fn is_open(&self, lifetime: Duration) -> bool {
        let mut cx = Context::from_waker(Waker::noop());
        !self.is_retired.load(Relaxed)
            && self.ledger.lock().silent_for(Instant::now()) < lifetime
            && matches!(self.sender.clone().poll_ready(&mut cx), Poll::Ready(Ok(())))
    }
}

impl WantedWindow {
    fn set(&self, bytes: u32) {
        if self.bytes.swap(bytes, Relaxed) != bytes {
            self.task.wake();
        }
    }
}

async fn drive(
    mut connection: client::Connection<Box<dyn Duplex>>,
    window: Arc<WantedWindow>,
    stream_limit: watch::Sender<usize>,
) {
    let mut in_force = FIRST_WINDOW;
    let mut set_window = |connection: &mut client::Connection<_>| {
        let wanted = window.bytes.load(Relaxed);
        // h2 refuses while the last SETTINGS are unacknowledged. The acknowledgement wakes this
        // task.
        let is_sent = wanted != in_force && connection.set_initial_window_size(wanted).is_ok();
        if is_sent {
            in_force = wanted;
        }
        is_sent
    };
    // Each stream hears of an error by itself.
    _ = poll_fn(|cx| {
        window.task.register(cx.waker());
        // First, so that a smaller window reaches the origin ahead of the stream that caused it.
        set_window(&mut connection);
        let polled = Pin::new(&mut connection).poll(cx);
        if set_window(&mut connection) {
            cx.waker().wake_by_ref();
        }
        let limit = connection.max_concurrent_send_streams();
        stream_limit.send_if_modified(|known| std::mem::replace(known, limit) != limit);
        polled
    })
    .await;
}

impl Slot {
    pub fn peer(&self) -> SocketAddr {
        self.session.peer
    }

    pub(super) fn sender(&self) -> SendRequest<Bytes> {
        self.session.sender.clone()
    }

    /// No later request is given this connection. Those that have it go on.
    pub(super) fn retire_session(&self) {
        self.session.is_retired.store(true, Relaxed);
    }

    /// A reset does not take back what the origin has written to its socket, up to a whole window.
    /// Only a close keeps that off the link, and from standing before the next response.
    pub(super) fn close_session_if_alone(&self) {
        // Under the lock, so that no request is admitted meanwhile.
        let ledger = self.session.ledger.lock();
        if ledger.len() == 1 && self.session.flow.crosses_link() {
            self.retire_session();
            self.session.task.abort();
        }
    }

    /// Ends if the origin turns out to allow fewer streams than came before this one. h2 would then
    /// hold it back until one of those has ended.
    pub(super) async fn crowded_out(&self) {
        let mut limit = self.session.stream_limit.clone();
        if limit
            .wait_for(|&limit| limit < self.position)
            .await
            .is_err()
        {
            std::future::pending().await
        }
    }

    pub(super) fn note_upload_done(&self) {
        self.session.ledger.lock().note_upload_done(self.key);
    }

    pub(super) fn note_head(&self) {
        self.session
            .ledger
            .lock()
            .note_head(self.key, Instant::now());
    }

    pub(super) fn note_starved(&self) {
        self.session.ledger.lock().note_starved(self.key);
    }

    pub(super) fn note_read(&self, bytes: usize) {
        let mut ledger = self.session.ledger.lock();
        ledger.note_read(self.key, bytes as u64, Instant::now());
        self.session.window.set(ledger.window());
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.session.ledger.lock().close(self.key);
    }
}
