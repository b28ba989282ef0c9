//! Work that goes on to its end although its caller has left.

use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::runtime::Handle;
use tracing::{Instrument, Span};

/// Runs in its caller's task, and moves to one of its own only if it is dropped unfinished. A task
/// from the start would add a twentieth to the cost of a small miss.
pub struct DetachOnDrop<F: Future<Output: Send> + Send + 'static> {
    /// `None` once it has ended or panicked.
    work: Option<Pin<Box<F>>>,
    span: Span,
}

impl<F: Future<Output: Send> + Send + 'static> DetachOnDrop<F> {
    pub fn new(work: Pin<Box<F>>) -> Self {
        Self {
            work: Some(work),
            span: Span::current(),
        }
    }
}

impl<F: Future<Output: Send> + Send + 'static> Future for DetachOnDrop<F> {
    type Output = F::Output;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<F::Output> {
        // Taken out, so that work which panics is dropped, and not run again.
        let mut work = self.work.take().expect("it is not polled after its end");
        let polled = work.as_mut().poll(cx);
        if polled.is_pending() {
            self.work = Some(work);
        }
        polled
    }
}

impl<F: Future<Output: Send> + Send + 'static> Drop for DetachOnDrop<F> {
    fn drop(&mut self) {
        if let Some(work) = self.work.take()
            && let Ok(runtime) = Handle::try_current()
        {
            runtime.spawn(work.instrument(self.span.clone()));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use futures_util::FutureExt;
    use tokio::sync::oneshot;

    use super::*;
    use crate::base::panics::{self, Panicked};

    #[tokio::test]
    async fn work_that_is_dropped_while_it_waits_goes_on() {
        let (ask, asked) = oneshot::channel();
        let (answer, answered) = oneshot::channel();
        let work = DetachOnDrop::new(Box::pin(async { answer.send(asked.await) }));

        assert!(work.now_or_never().is_none());
        ask.send(7).unwrap();

        assert_eq!(answered.await, Ok(Ok(7)));
    }

    #[tokio::test]
    async fn a_panic_reaches_the_caller_and_leaves_nothing_running() {
        let held = Arc::new(());
        let holder = held.clone();
        let work = DetachOnDrop::new(Box::pin(async move {
            assert!(Arc::into_inner(holder).is_some())
        }));

        assert_eq!(panics::catch(work).await, Err(Panicked));
        assert_eq!(Handle::current().metrics().num_alive_tasks(), 0);
    }
}
