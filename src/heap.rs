//! Gives freed memory back to the system.

/// glibc by itself only shrinks a heap from its end, so one live block there keeps all that was freed below it:
/// 65 MiB after the soak. This takes each heap's lock while it walks it, so call it seldom.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[expect(unsafe_code, reason = "no crate in use wraps malloc_trim")]
pub fn release() {
    // SAFETY: this is glibc's own signature. The function takes no pointer, and may be called from any thread.
    unsafe extern "C" {
        safe fn malloc_trim(kept_at_the_end: usize) -> std::ffi::c_int;
    }
    malloc_trim(0);
}

#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
pub fn release() {}

/// Tells when to [`release`].
#[derive(Default)]
pub struct Lull {
    requests: u64,
    requests_at_release: u64,
    seconds_since_release: u32,
}

impl Lull {
    const QUIET_REQUESTS: u64 = 5;
    /// A release lets a few requests wait, and what is used again must be faulted in again.
    const SECONDS_APART: u32 = 15;

    /// To be called once a second, with the number of requests that have ended so far.
    pub fn has_begun(&mut self, requests: u64) -> bool {
        let is_quiet = requests - std::mem::replace(&mut self.requests, requests) <= Self::QUIET_REQUESTS;
        self.seconds_since_release = self.seconds_since_release.saturating_add(1);
        let is_due =
            is_quiet && requests > self.requests_at_release && self.seconds_since_release >= Self::SECONDS_APART;
        if is_due {
            (self.requests_at_release, self.seconds_since_release) = (requests, 0);
        }
        is_due
    }
}
