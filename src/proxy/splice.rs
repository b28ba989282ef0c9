//! Moves bytes from one socket to another, on Linux without copying them through the process.

use std::io;

use rustix::net::Shutdown;
use tokio::io::Interest;
use tokio::net::TcpStream;

use super::meter::Flow;
use crate::upstream::OriginSocket;

/// Which way bytes go between a client's socket and an origin's.
#[derive(Clone, Copy)]
pub enum Direction {
    Up,
    Down,
}

/// Carries all that one side sends, and then passes its end on.
pub async fn pump(
    client: &TcpStream,
    origin: &OriginSocket,
    direction: Direction,
    flow: &Flow,
) -> io::Result<()> {
    let (from, to) = match direction {
        Direction::Up => (client, origin.bare()),
        Direction::Down => (origin.bare(), client),
    };
    // Before they are passed on, which may take long.
    let note_taken = |count| match direction {
        Direction::Up => origin.note_written(),
        Direction::Down => origin.note_read(count),
    };
    loop {
        from.readable().await?;
        let most = match direction {
            Direction::Up => usize::MAX,
            Direction::Down => origin.credit().await.min(flow.piece()),
        };
        let step = Step {
            from,
            to,
            most,
            flow,
        };
        #[cfg(target_os = "linux")]
        let moved = match linux::Pipe::take() {
            Some(pipe) => pipe.carry(step, note_taken).await,
            None => copy_once(step, note_taken).await,
        };
        #[cfg(not(target_os = "linux"))]
        let moved = copy_once(step, note_taken).await;
        match moved {
            // The end of the stream. `to` stays open for the other direction.
            Ok(0) => return Ok(rustix::net::shutdown(to, Shutdown::Write)?),
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => {
                _ = rustix::net::shutdown(to, Shutdown::Write);
                return Err(error);
            }
            // A fast pair of sockets is always ready, and must not keep the thread to itself.
            moved => {
                flow.pay(moved.unwrap_or(0)).await?;
                tokio::task::coop::consume_budget().await;
            }
        }
    }
}

/// For what the client sent before the tunnel was open.
pub async fn write_all(origin: &OriginSocket, bytes: &[u8], flow: &Flow) -> io::Result<usize> {
    let to = origin.bare();
    drain(to, bytes.len(), flow, |left| {
        origin.note_written();
        Ok(rustix::io::write(to, &bytes[bytes.len() - left..])?)
    })
    .await
}

/// One read, of `most` bytes at most, and the writes that pass it on.
#[derive(Clone, Copy)]
struct Step<'a> {
    from: &'a TcpStream,
    to: &'a TcpStream,
    most: usize,
    flow: &'a Flow,
}

/// For when there is no pipe to be had.
async fn copy_once(step: Step<'_>, note_taken: impl Fn(usize)) -> io::Result<usize> {
    let Step {
        from,
        to,
        most,
        flow,
    } = step;
    let mut buffer = Vec::with_capacity(most.min(64 << 10));
    let count = from.try_read_buf(&mut buffer)?;
    note_taken(count);
    drain(to, count, flow, |left| {
        Ok(rustix::io::write(to, &buffer[count - left..])?)
    })
    .await
}

/// Calls `write` with the number of bytes left until `count` have gone.
async fn drain(
    to: &TcpStream,
    count: usize,
    flow: &Flow,
    write: impl Fn(usize) -> io::Result<usize>,
) -> io::Result<usize> {
    let mut left = count;
    while left > 0 {
        let written = to.async_io(Interest::WRITABLE, || write(left)).await?;
        left -= written;
        flow.add(written);
    }
    Ok(count)
}

#[cfg(target_os = "linux")]
mod linux {
    use std::os::fd::OwnedFd;

    use parking_lot::Mutex;
    use rustix::pipe::{PipeFlags, SpliceFlags, fcntl_setpipe_size, pipe_with, splice};

    use super::{Interest, Step, drain, io};

    const CAPACITY: usize = 1 << 20;
    const MAX_SPARE: usize = 4;
    static SPARE: Mutex<Vec<Pipe>> = Mutex::new(Vec::new());

    /// Held only while bytes are in it, so that an idle tunnel costs no descriptors but its
    /// sockets'.
    pub struct Pipe {
        outlet: OwnedFd,
        inlet: OwnedFd,
    }

    impl Pipe {
        pub fn take() -> Option<Self> {
            let spare = SPARE.lock().pop();
            spare.or_else(|| {
                let (outlet, inlet) = pipe_with(PipeFlags::NONBLOCK | PipeFlags::CLOEXEC).ok()?;
                // A pipe of the default size works too, in smaller steps.
                _ = fcntl_setpipe_size(&inlet, CAPACITY);
                Some(Self { outlet, inlet })
            })
        }

        pub async fn carry(self, step: Step<'_>, note_taken: impl Fn(usize)) -> io::Result<usize> {
            let Step {
                from,
                to,
                most,
                flow,
            } = step;
            let flags = SpliceFlags::MOVE | SpliceFlags::NONBLOCK;
            let taken = from.try_io(Interest::READABLE, || {
                Ok(splice(
                    from,
                    None,
                    &self.inlet,
                    None,
                    most.min(CAPACITY),
                    flags,
                )?)
            });
            if let Ok(count) = taken {
                note_taken(count);
                drain(to, count, flow, |left| {
                    Ok(splice(&self.outlet, None, to, None, left, flags)?)
                })
                .await?;
            }
            // Only an empty pipe comes this far, so no tunnel can get another's bytes.
            let mut spare = SPARE.lock();
            if spare.len() < MAX_SPARE {
                spare.push(self);
            }
            taken
        }
    }
}
