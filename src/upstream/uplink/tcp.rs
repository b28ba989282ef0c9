//! The two socket options that pacing rests on, which neither rustix nor socket2 offers.
//!
//! Only the kernel knows a connection's round trip, and only a clamp narrows its window reversibly:
//! SO_RCVBUF would end its automatic tuning, and cap it at `net.core.rmem_max` for good.

use std::os::fd::RawFd;
use std::time::Duration;

/// From Linux's `struct tcp_info`.
#[derive(Clone, Copy, Debug)]
pub struct TcpInfo {
    pub since_sent: Duration,
    pub since_arrived: Duration,
    /// The largest segment that we have offered to take.
    pub segment: u32,
    /// As the receiver measures it, from timestamps. `None` before the first full segment.
    pub rtt: Option<Duration>,
    pub least_rtt: Option<Duration>,
    /// Bytes that have come in order.
    pub arrived: u64,
    /// Segments with data, in any order. It wraps around.
    pub segments: u32,
}

#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
pub fn info(socket: RawFd) -> Option<TcpInfo> {
    // The layout is part of the kernel's interface, and only ever grows. libc's copy of it differs
    // between C libraries.
    const LAST_DATA_SENT: usize = 44;
    const LAST_DATA_RECV: usize = 52;
    const ADVMSS: usize = 84;
    const RCV_RTT: usize = 92;
    const BYTES_RECEIVED: usize = 128;
    const MIN_RTT: usize = 148;
    const DATA_SEGS_IN: usize = 152;

    let mut bytes = [0_u8; DATA_SEGS_IN + 4];
    let mut length = bytes.len() as libc::socklen_t;
    // SAFETY: the kernel writes at most `length` bytes to `bytes`, which is that long, and any
    // bytes are valid there.
    let result = unsafe {
        libc::getsockopt(
            socket,
            libc::IPPROTO_TCP,
            libc::TCP_INFO,
            bytes.as_mut_ptr().cast(),
            &raw mut length,
        )
    };
    if result != 0 || (length as usize) < bytes.len() {
        return None;
    }
    let word = |at: usize| bytes[at..].first_chunk().copied().map(u32::from_ne_bytes);
    let millis = |at| word(at).map(|count| Duration::from_millis(count.into()));
    let round_trip = |at| {
        let micros = word(at).filter(|&micros| micros != 0 && micros != u32::MAX)?;
        Some(Duration::from_micros(micros.into()))
    };
    Some(TcpInfo {
        since_sent: millis(LAST_DATA_SENT)?,
        since_arrived: millis(LAST_DATA_RECV)?,
        segment: word(ADVMSS)?,
        rtt: round_trip(RCV_RTT),
        least_rtt: round_trip(MIN_RTT),
        segments: word(DATA_SEGS_IN)?,
        arrived: u64::from_ne_bytes(*bytes[BYTES_RECEIVED..].first_chunk()?),
    })
}

/// The window that is advertised from now on is no larger. What has been advertised stands.
#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
pub fn clamp_window(socket: RawFd, bytes: u64) {
    /// The largest that TCP can express (RFC 7323 §2.3).
    const LARGEST: u64 = 1 << 30;
    let value = bytes.min(LARGEST) as libc::c_int;
    // SAFETY: the kernel only reads `value`, whose size it is given. If the call fails, the pace of
    // the reads still holds the flow back.
    unsafe {
        libc::setsockopt(
            socket,
            libc::IPPROTO_TCP,
            libc::TCP_WINDOW_CLAMP,
            (&raw const value).cast(),
            size_of_val(&value) as libc::socklen_t,
        );
    }
}

#[cfg(not(target_os = "linux"))]
pub fn info(_socket: RawFd) -> Option<TcpInfo> {
    None
}

#[cfg(not(target_os = "linux"))]
pub fn clamp_window(_socket: RawFd, _bytes: u64) {}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::io::{Read, Write};
    use std::net::{TcpListener, TcpStream};
    use std::os::fd::AsRawFd;

    use super::*;

    #[test]
    fn the_kernel_is_read_at_the_right_offsets() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mut near = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let (mut far, _) = listener.accept().unwrap();
        far.write_all(&[0; 1234]).unwrap();
        near.read_exact(&mut [0; 1234]).unwrap();

        let found = info(near.as_raw_fd()).unwrap();
        assert_eq!((found.arrived, found.segments), (1234, 1));
        assert!((536..65_536).contains(&found.segment));
        assert!(found.least_rtt.is_some());
        assert!(info(tempfile::tempfile().unwrap().as_raw_fd()).is_none());
    }
}
