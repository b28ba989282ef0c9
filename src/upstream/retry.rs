//! Whether a request that has had no response is sent again, and how.
//!
//! A request that the origin cannot have acted on always may be (RFC 9113 §8.7). Any other is
//! repeated once at most, and only if that is harmless (RFC 9112 §9.3.1). HTTP/2 is our own choice,
//! so each way of failing with it ends in a try over HTTP/1.1.

use super::error::UpstreamError;
use super::tls::Offer;
use super::upload::Upload;

pub struct SendError {
    pub cause: UpstreamError,
    pub fate: Fate,
    /// From its start. `None` if too much of it has gone to send it again.
    pub body: Option<Upload>,
}

/// What has become of a request at the origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// It was not written, or the origin says that it has not acted on it.
    Unprocessed,
    /// The same, and the origin wants it over HTTP/1.1.
    NeedsHttp1,
    /// An HTTP/1 connection ended before any of the response.
    Unanswered,
    /// An HTTP/2 stream or connection did.
    StreamLost,
    /// One side found fault with the other's HTTP/2.
    Misunderstood,
    Failed,
}

/// Which open connections an attempt may take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reuse {
    Any,
    /// It gets a new one, which it need not share.
    None,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attempt {
    pub offer: Offer,
    pub reuse: Reuse,
    /// Idempotent, without a body, and not yet repeated.
    pub is_repeatable: bool,
    /// Of attempts that the origin did not process.
    refusals: u8,
}

impl Attempt {
    pub fn first(offer: Offer, is_repeatable: bool) -> Self {
        Self {
            offer,
            reuse: Reuse::Any,
            is_repeatable,
            refusals: 0,
        }
    }

    /// What follows this one's failure. `was_reused` is said of its connection.
    pub fn next(mut self, fate: Fate, was_reused: bool) -> Option<Self> {
        match fate {
            Fate::Unprocessed => {
                self.refusals += 1;
                match self.refusals {
                    // A routine GOAWAY. All whom it has hit share the next connection.
                    1 => {}
                    // An origin that takes only a few requests on each connection takes its first.
                    2 => self.reuse = Reuse::None,
                    3 => self.offer = Offer::Http1Only,
                    _ => return None,
                }
            }
            Fate::NeedsHttp1 if self.offer == Offer::Either => self.offer = Offer::Http1Only,
            Fate::Unanswered if self.is_repeatable && was_reused => {
                self.is_repeatable = false;
                // The origin may have closed the other idle ones too.
                self.reuse = Reuse::None;
            }
            Fate::StreamLost | Fate::Misunderstood if self.is_repeatable => {
                self.is_repeatable = false;
                if fate == Fate::Misunderstood || !was_reused {
                    self.offer = Offer::Http1Only;
                }
            }
            _ => return None,
        }
        Some(self)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::semantics::testing::seeded;

    const FATES: [Fate; 6] = [
        Fate::Unprocessed,
        Fate::NeedsHttp1,
        Fate::Unanswered,
        Fate::StreamLost,
        Fate::Misunderstood,
        Fate::Failed,
    ];

    #[test]
    fn a_refused_request_gets_a_shared_connection_then_its_own_and_then_http1() {
        let first = Attempt::first(Offer::Either, false);
        let attempts =
            std::iter::successors(Some(first), |last| last.next(Fate::Unprocessed, true));

        let ways: Vec<_> = attempts.map(|each| (each.offer, each.reuse)).collect();

        let shared = (Offer::Either, Reuse::Any);
        assert_eq!(
            ways,
            [
                shared,
                shared,
                (Offer::Either, Reuse::None),
                (Offer::Http1Only, Reuse::None)
            ]
        );
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn attempts_end_and_only_a_repeatable_request_can_be_acted_on_twice(
            is_repeatable: bool,
            failures in prop::collection::vec((prop::sample::select(&FATES[..]), any::<bool>()), 9),
        ) {
            let mut attempt = Attempt::first(Offer::Either, is_repeatable);
            let mut retries = 0;
            let mut repeats = 0;
            for (fate, was_reused) in failures {
                let Some(next) = attempt.next(fate, was_reused) else { break };
                attempt = next;
                retries += 1;
                repeats += u8::from(!matches!(fate, Fate::Unprocessed | Fate::NeedsHttp1));
            }
            prop_assert!(retries <= 5);
            prop_assert!(repeats <= u8::from(is_repeatable));
        }
    }
}
