//! The text of the heads that hyper has read and not yet handed over. It does not tell how their names were spelled.

use bytes::{Bytes, BytesMut};

use crate::semantics::fields::head_length;

/// Names beyond this are passed on in Title-Case. What a closing connection still receives also ends here.
const MOST_BYTES: usize = 64 << 10;

#[derive(Default)]
pub struct Heads(BytesMut);

impl Heads {
    /// Takes bytes that arrived between requests.
    pub fn overhear(&mut self, arrived: &[u8], starts_head: bool) {
        if starts_head {
            self.0.clear();
        }
        self.0
            .extend_from_slice(&arrived[..arrived.len().min(MOST_BYTES - self.0.len())]);
    }

    /// Of the request that is beginning. Empty if its head arrived along with the body of another.
    pub fn take(&mut self) -> Bytes {
        let length = head_length(&self.0).unwrap_or(self.0.len());
        self.0.split_to(length).freeze()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn heads_come_out_one_by_one_and_an_endless_one_is_cut() {
        let mut heads = Heads::default();
        heads.overhear(b"left over", true);
        heads.overhear(b"GET /1\r\n\r", true);
        heads.overhear(b"\nGET /2\n\n", false);
        (0..100).for_each(|_| heads.overhear(&[b'x'; 8192], false));

        assert_eq!(
            [heads.take(), heads.take()],
            ["GET /1\r\n\r\n", "GET /2\n\n"]
        );
        assert!(heads.take().len() < MOST_BYTES);
    }
}
