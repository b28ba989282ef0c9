//! What glibc's allocator does not do unasked: use huge pages, and give freed memory back.

use std::env;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

const TUNABLES: &str = "GLIBC_TUNABLES";
/// glibc empties [`TUNABLES`] for a program with capabilities, so that variable cannot tell a
/// second start.
const SECOND_START: &str = "_FORECACHE_SECOND_START";

/// Replaces this process with the same command under `glibc.malloc.hugetlb=1`, which can only be
/// set before a start. A cache is read at random, so huge pages take 5 to 10% off a request. This
/// returns where the system gives them unasked or not at all, where the operator has set that
/// tunable, and if anything fails.
pub fn restart_on_huge_pages() {
    let tunables = env::var(TUNABLES).unwrap_or_default();
    let is_needed = cfg!(target_env = "gnu")
        && huge_pages_must_be_asked_for()
        && !tunables.contains("malloc.hugetlb");
    if !is_needed || env::var_os(SECOND_START).is_some() {
        return;
    }
    let mut arguments = env::args_os();
    if let Ok(program) = env::current_exe()
        && let Some(called) = arguments.next()
        // They differ if a loader or an emulator started the program.
        && program.file_name() == Path::new(&called).file_name()
    {
        let tunables = format!("glibc.malloc.hugetlb=1:{tunables}");
        _ = Command::new(program)
            .arg0(called)
            .args(arguments)
            .env(TUNABLES, tunables.trim_end_matches(':'))
            .env(SECOND_START, "1")
            .exec();
    }
}

fn huge_pages_must_be_asked_for() -> bool {
    // The file lists every mode, with the one in force in brackets.
    let modes = std::fs::read_to_string("/sys/kernel/mm/transparent_hugepage/enabled");
    modes.is_ok_and(|modes| modes.contains("[madvise]"))
}

/// glibc would give each of the disk's threads a heap of its own, and none of those shrinks below
/// about 2 MiB. It would also put blocks of up to 32 MiB on a heap, where a table that grows leaves
/// holes: over 25 MiB of them in a retraining under load.
#[cfg_attr(not(target_env = "gnu"), expect(unused_variables))]
pub fn limit_waste(cores: usize) {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    {
        glibc::mallopt(
            glibc::M_ARENA_MAX,
            (cores + 1).try_into().unwrap_or_default(),
        );
        glibc::mallopt(glibc::M_MMAP_THRESHOLD, 1 << 20);
        // With that fixed, this would stay at 128 KiB, and each extent would move the heap's end.
        glibc::mallopt(glibc::M_TRIM_THRESHOLD, 8 << 20);
    }
}

/// glibc by itself only shrinks a heap from its end, so one live block there keeps all that was
/// freed below it. This takes each heap's lock while it walks it, so call it seldom.
pub fn release() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    glibc::malloc_trim(0);
}

#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[expect(
    unsafe_code,
    reason = "the standard library and rustix offer neither function"
)]
mod glibc {
    pub const M_TRIM_THRESHOLD: i32 = -1;
    pub const M_MMAP_THRESHOLD: i32 = -3;
    pub const M_ARENA_MAX: i32 = -8;

    // SAFETY: these are the signatures in glibc's malloc.h. Neither takes a pointer, and both take
    // glibc's own locks.
    unsafe extern "C" {
        pub safe fn mallopt(parameter: i32, value: i32) -> i32;
        pub safe fn malloc_trim(kept_at_the_end: usize) -> i32;
    }
}

/// Tells when to [`release`]: once the load has stopped, and only if there was any since the last
/// time.
#[derive(Default)]
pub struct Lull {
    requests: u64,
    requests_at_release: u64,
    quiet_seconds: u32,
}

impl Lull {
    /// A second with no more requests than this is quiet.
    const QUIET_REQUESTS: u64 = 5;
    /// A release breaks up the huge pages that requests work in, so a pause between bursts must not
    /// cause one.
    const QUIET_SECONDS: u32 = 20;

    /// To be called once a second, with the number of requests that have ended so far.
    pub fn has_begun(&mut self, requests: u64) -> bool {
        let is_quiet = requests - self.requests <= Self::QUIET_REQUESTS;
        self.requests = requests;
        self.quiet_seconds = if is_quiet {
            self.quiet_seconds.saturating_add(1)
        } else {
            0
        };
        let is_due =
            self.quiet_seconds >= Self::QUIET_SECONDS && requests > self.requests_at_release;
        if is_due {
            self.requests_at_release = requests;
            self.quiet_seconds = 0;
        }
        is_due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn memory_is_released_once_after_the_load_has_stopped() {
        let mut lull = Lull::default();
        let requests_by = |second: u64| 100 * second.min(40);

        let releases: Vec<_> = (1..200)
            .filter(|&second| lull.has_begun(requests_by(second)))
            .collect();

        assert_eq!(releases, [60]);
    }
}
