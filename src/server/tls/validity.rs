//! The dates in certificates, chosen so that they hold even if the clock is wrong when they are
//! made. All times are by the wall clock.

use std::ops::Range;
use std::time::{Duration, UNIX_EPOCH};

use rcgen::CertificateParams;
use rustls::pki_types::CertificateDer;

use crate::base::traffic::Millis;

const DAY: Millis = 24 * 3600 * 1000;
/// 2026-01-01, before any release. A clock that shows less has not been set.
const EARLIEST: Millis = 1_767_225_600_000;
/// 9999-12-31. X.509 can say no more.
const LATEST: Millis = 253_402_214_400_000;
const CA_DAYS: u64 = 3650;
/// From `EARLIEST`, when nothing tells how long ago that was.
const CA_DAYS_WITHOUT_CLOCK: u64 = 3 * CA_DAYS;
/// Together under the 398 days that browsers allow. Clocks are more often behind than ahead.
const LEAF_DAYS_BEFORE: u64 = 30;
const LEAF_DAYS_AFTER: u64 = 360;
/// Well within both.
const LEAF_REUSE_DAYS: u64 = 7;

/// A CA's lasts for years, so it begins at a date that is surely past.
pub fn of_ca(now: Millis) -> Range<Millis> {
    let end = match now {
        ..EARLIEST => EARLIEST + CA_DAYS_WITHOUT_CLOCK * DAY,
        _ => now + CA_DAYS * DAY,
    };
    EARLIEST - DAY..end
}

pub fn of_leaf(now: Millis) -> Range<Millis> {
    now.saturating_sub(LEAF_DAYS_BEFORE * DAY)..now + LEAF_DAYS_AFTER * DAY
}

/// Not after a step of the clock in either direction, as it may have been wrong before.
pub fn may_reuse_leaf(made: Millis, now: Millis) -> bool {
    made.abs_diff(now) < LEAF_REUSE_DAYS * DAY
}

pub fn set(parameters: &mut CertificateParams, period: Range<Millis>) {
    let time = |millis: Millis| UNIX_EPOCH + Duration::from_millis(millis.min(LATEST));
    parameters.not_before = time(period.start).into();
    parameters.not_after = time(period.end).into();
}

/// When this CA can sign, and the clock is believable.
pub fn for_signing(ca: &CertificateDer) -> Option<Range<Millis>> {
    let (_, parsed) = x509_parser::parse_x509_certificate(ca).ok()?;
    let millis = |seconds: i64| (seconds.max(0) as Millis).saturating_mul(1000);
    let start = millis(parsed.validity().not_before.timestamp());
    Some(start.max(EARLIEST)..millis(parsed.validity().not_after.timestamp()))
}

/// Whether it was made by a clock so far behind that no client can ever have accepted it.
pub fn was_never_valid(ca: &CertificateDer) -> bool {
    for_signing(ca).is_some_and(|period| period.end < EARLIEST)
}

#[cfg(test)]
mod tests {
    use super::*;

    const TODAY: Millis = EARLIEST + 1000 * DAY;

    #[test]
    fn a_ca_made_by_any_clock_is_valid_today() {
        for clock in [0, EARLIEST - 1, EARLIEST, TODAY, TODAY + 9000 * DAY] {
            assert!(of_ca(clock).contains(&TODAY), "{clock}");
        }
    }

    #[test]
    fn a_leaf_is_reused_only_while_it_is_valid() {
        for made in (0..2000).map(|day| EARLIEST + day * DAY) {
            assert!(!may_reuse_leaf(made, TODAY) || of_leaf(made).contains(&TODAY));
        }
    }
}
