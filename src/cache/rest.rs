//! What a client has not had yet of a response that was fetched to replace a broken one.

use bytes::Bytes;
use http_body_util::BodyExt;
use twox_hash::XxHash3_128;

use super::payload::Payload;
use crate::store::BodyError;

pub struct Rest {
    first: Bytes,
    body: Payload,
}

impl Rest {
    /// Skips the bytes that the client has had, and fails unless they have the `expected` digest.
    pub async fn after(body: Payload, mut to_skip: u64, expected: u128) -> Result<Self, BodyError> {
        let mut rest = Self {
            first: Bytes::new(),
            body,
        };
        let mut digest = XxHash3_128::new();
        while to_skip > 0 {
            let mut data = rest.next().await?.ok_or(BodyError::Changed)?;
            let had = data.split_to(to_skip.min(data.len() as u64) as usize);
            digest.write(&had);
            to_skip -= had.len() as u64;
            rest.first = data;
        }
        if digest.finish_128() != expected {
            return Err(BodyError::Changed);
        }
        Ok(rest)
    }

    /// Never empty. `None` at the end.
    pub async fn next(&mut self) -> Result<Option<Bytes>, BodyError> {
        while self.first.is_empty() {
            let Some(frame) = self.body.frame().await.transpose()? else {
                return Ok(None);
            };
            self.first = frame.into_data().unwrap_or_default();
        }
        Ok(Some(std::mem::take(&mut self.first)))
    }
}
