//! Hands a test's parser to libFuzzer, which keeps and mutates the inputs that reach new code.
//!
//! It is the engine of cargo-fuzz, whose own targets could reach only a library's public items.

use std::ffi::{CString, c_char, c_int};
use std::sync::atomic::{AtomicPtr, Ordering::SeqCst};

use libfuzzer_sys::fuzz_target;

type Callback = extern "C" fn(*const u8, usize) -> c_int;

static PARSER: AtomicPtr<()> = AtomicPtr::new(std::ptr::null_mut());

// The crate links only with a target of this kind. The callback below runs in its place.
fuzz_target!(|_input: &[u8]| {});

#[allow(unsafe_code)]
unsafe extern "C" {
    fn LLVMFuzzerRunDriver(count: *mut c_int, words: *mut *mut *mut c_char, run: Callback)
    -> c_int;
}

/// libFuzzer ends the process, so a run takes one test. An input that fails is saved in the
/// working directory.
#[allow(unsafe_code)]
pub fn fuzz<F: Fn(&[u8])>(samples: &[&[u8]], tokens: &[&[u8]], seconds: u64, parse: F) {
    std::fs::create_dir_all("corpus").unwrap();
    for (number, sample) in samples.iter().enumerate() {
        std::fs::write(format!("corpus/sample-{number}"), sample).unwrap();
    }
    std::fs::write(
        "dictionary",
        tokens.iter().map(|token| quoted(token)).collect::<String>(),
    )
    .unwrap();

    let line = format!("fuzz corpus -dict=dictionary -timeout=10 -max_total_time={seconds}");
    let mut words: Vec<_> = line
        .split(' ')
        .map(|word| CString::new(word).unwrap().into_raw())
        .collect();
    let mut count = words.len() as c_int;
    PARSER.store((&raw const parse).cast_mut().cast(), SeqCst);
    // SAFETY: `words` holds `count` C strings. They and `parse` outlive the call.
    unsafe { LLVMFuzzerRunDriver(&mut count, &mut words.as_mut_ptr(), run::<F>) };
}

/// A panic cannot leave it, and so aborts, which libFuzzer reports.
#[allow(unsafe_code)]
extern "C" fn run<F: Fn(&[u8])>(data: *const u8, length: usize) -> c_int {
    // SAFETY: `fuzz` has stored an `F` and is still running, and libFuzzer passes a buffer of this
    // length that is never null.
    unsafe { (*PARSER.load(SeqCst).cast::<F>())(std::slice::from_raw_parts(data, length)) };
    0
}

fn quoted(token: &[u8]) -> String {
    let escaped: String = token.iter().map(|byte| format!("\\x{byte:02x}")).collect();
    format!("\"{escaped}\"\n")
}
