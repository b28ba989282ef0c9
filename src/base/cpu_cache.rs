//! Asks the processor for memory that will soon be used, without waiting for it.
//!
//! A hit reads a few scattered blocks that other requests have pushed out of the processor's cache.
//! Waiting for each in turn is a tenth of its cost.

const LINE: usize = 64;
/// The processor follows a longer block by itself.
const MOST_BYTES: usize = 1024;

/// Only a hint, which changes no result.
#[inline]
pub fn warm<T: ?Sized>(block: &T) {
    let start = std::ptr::from_ref(block).cast::<u8>();
    for offset in (0..size_of_val(block).min(MOST_BYTES)).step_by(LINE) {
        warm_line(start.wrapping_add(offset));
    }
}

#[cfg(target_arch = "x86_64")]
#[expect(unsafe_code, reason = "a plain read would wait, and gains nothing")]
fn warm_line(address: *const u8) {
    use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
    // SAFETY: every x86-64 processor has SSE, and the instruction neither reads nor faults.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(address.cast()) }
}

#[cfg(not(target_arch = "x86_64"))]
fn warm_line(_: *const u8) {}
