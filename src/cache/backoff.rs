//! Spaces the attempts to take up a broken transfer, and says when to give up.

use std::time::Duration;

use http::StatusCode;
use tokio::time::{Instant, sleep};

use crate::store::BodyError;
use crate::upstream::UpstreamError;

const FIRST_PAUSE: Duration = Duration::from_millis(250);
/// The client notices this much after the link is back.
const LONGEST_PAUSE: Duration = Duration::from_secs(4);

pub struct Backoff {
    /// How long a transfer may go without a byte.
    patience: Duration,
    /// Set from the first failure to the next byte.
    deadline: Option<Instant>,
    pause: Duration,
}

impl Backoff {
    pub fn new(patience: Duration) -> Self {
        Self {
            patience,
            deadline: None,
            pause: FIRST_PAUSE,
        }
    }

    pub fn note_progress(&mut self) {
        self.pause = FIRST_PAUSE;
        self.deadline = None;
    }

    /// Waits for the next attempt. Gives `cause` back if there is to be none.
    pub async fn wait(&mut self, cause: BodyError) -> Result<(), BodyError> {
        let deadline = *self
            .deadline
            .get_or_insert_with(|| Instant::now() + self.patience);
        if !may_pass(&cause) || Instant::now() + self.pause > deadline {
            return Err(cause);
        }
        tracing::debug!(%cause, pause = ?self.pause, "waiting to resume the transfer");
        // At random, so that all that one cut has broken do not return together.
        sleep(self.pause.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
        self.pause = (2 * self.pause).min(LONGEST_PAUSE);
        Ok(())
    }
}

/// Whether it is what a cut link or a restarting origin gives.
pub fn may_pass(cause: &BodyError) -> bool {
    match cause {
        BodyError::Upstream(UpstreamError::Parent(status)) | BodyError::Status(status) => {
            is_gateway_error(*status)
        }
        BodyError::Upstream(
            UpstreamError::Offline
            | UpstreamError::Certificate(_)
            | UpstreamError::Tls(_)
            | UpstreamError::BadResponse(_),
        ) => false,
        BodyError::Upstream(cause) => cause.is_outage(),
        _ => false,
    }
}

pub fn is_gateway_error(status: StatusCode) -> bool {
    matches!(status.as_u16(), 502..=504)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn attempts_grow_rarer_and_end_with_the_patience() {
        let mut backoff = Backoff::new(Duration::from_secs(60));
        let began = Instant::now();
        let mut attempts = 0;
        while backoff.wait(UpstreamError::Refused.into()).await.is_ok() {
            attempts += 1;
        }

        assert!((15..35).contains(&attempts), "{attempts}");
        assert!((56..=60).contains(&began.elapsed().as_secs()));
        backoff.note_progress();
        assert_eq!(backoff.wait(UpstreamError::Closed.into()).await, Ok(()));
        assert_eq!(
            backoff.wait(BodyError::Changed).await,
            Err(BodyError::Changed)
        );
    }
}
