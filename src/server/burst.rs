//! Orders the work of requests that come in a burst. It changes when a step is taken, and never
//! what it does.
//!
//! All of them take one step before any takes the next. That keeps the step's code, ours or the
//! kernel's, in the processor's caches. A lone request never waits.

use std::cell::Cell;
use std::future::poll_fn;
use std::task::Poll;

/// Where the work passes from the kernel to us, and back.
#[derive(Clone, Copy)]
pub enum Step {
    HandleRequest,
    WriteToClient,
}

thread_local! {
    /// A bit for each step that this thread has taken since it last ran out of work.
    static TAKEN: Cell<u8> = const { Cell::new(0) };
}

/// For the runtime to call when a thread runs out of work.
pub fn end() {
    TAKEN.set(0);
}

/// Whether to let the other tasks go first, because `step` has been taken in this burst already.
pub fn should_yield(step: Step) -> bool {
    let bit = 1 << step as u8;
    TAKEN.replace(TAKEN.get() | bit) & bit != 0
}

/// Lets the other tasks go first, once at most.
pub async fn yield_before(step: Step) {
    let mut should_yield = should_yield(step);
    // tokio's own `yield_now` would also wait for a poll of the sockets.
    poll_fn(|cx| {
        if std::mem::take(&mut should_yield) {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        Poll::Ready(())
    })
    .await;
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;

    use futures_util::FutureExt;
    use futures_util::future::join3;

    use super::*;

    #[test]
    fn a_lone_request_never_waits() {
        for _ in 0..2 {
            end();
            for step in [Step::HandleRequest, Step::WriteToClient] {
                assert!(yield_before(step).now_or_never().is_some());
            }
        }
    }

    #[tokio::test]
    async fn those_after_the_first_take_each_step_together() {
        let order = RefCell::new(String::new());
        let request = async |name: char| {
            order.borrow_mut().push(name);
            yield_before(Step::WriteToClient).await;
            order.borrow_mut().push(name.to_ascii_uppercase());
        };
        end();

        join3(request('a'), request('b'), request('c')).await;

        assert_eq!(order.into_inner(), "aAbcBC");
    }
}
