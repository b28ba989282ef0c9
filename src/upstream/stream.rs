//! Byte streams, whatever carries them.

use tokio::io::{AsyncRead, AsyncWrite};

use super::uplink::OriginSocket;

pub trait Duplex: AsyncRead + AsyncWrite + Send + Unpin + 'static {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin + 'static> Duplex for T {}

/// A byte stream to a host.
pub enum Pipe {
    /// A bare socket, which the kernel can splice.
    Direct(OriginSocket),
    /// Over a connection that began as HTTP.
    Layered(Box<dyn Duplex>),
}

impl Pipe {
    pub fn boxed(self) -> Box<dyn Duplex> {
        match self {
            Self::Direct(stream) => Box::new(stream),
            Self::Layered(stream) => stream,
        }
    }
}
