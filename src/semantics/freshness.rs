//! How old a stored response is, and what it may still be used for (§4.2, RFC 5861).
//!
//! The fields are read once, on arrival; every later question is arithmetic on the time passed in.
//! Age never falls as that time goes on, so what is stale stays stale. Differences of times
//! saturate, since the origin's clock may be anywhere. Our own times are of a clock that is never
//! set back, and only Date and Expires are compared with the wall clock.

use http::StatusCode;
use http::header::{AGE, DATE, EXPIRES, HeaderMap, LAST_MODIFIED};
use serde::{Deserialize, Serialize};

use super::date::{self, MS_PER_SECOND};
use super::directives::{Directives, LONGEST_SECONDS};
use super::fields::{digits, members};
use crate::base::traffic::Millis;

/// A guessed lifetime is a tenth of the time since the last change, as §4.2.2 suggests.
const HEURISTIC_DIVISOR: u64 = 10;

/// When a request left, and when its response's head arrived.
#[derive(Clone, Copy, Debug, Default)]
pub struct Timing {
    pub sent: Millis,
    pub received: Millis,
    /// How far these are ahead of the wall clock.
    pub set_back: Millis,
}

impl Timing {
    /// By the wall clock.
    pub fn arrival(self) -> Millis {
        self.received.saturating_sub(self.set_back)
    }

    /// Date has whole seconds, so the arrival is rounded alike to be compared with it. Otherwise a
    /// response could be born a second old.
    fn arrival_as_date(self) -> Millis {
        self.arrival() / MS_PER_SECOND * MS_PER_SECOND
    }
}

/// All that decides whether a stored response may be reused. Part of the disk format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Freshness {
    pub received: Millis,
    /// Its age when it was received.
    pub initial_age_ms: u64,
    pub lifetime_ms: u64,
    /// How long past its lifetime it may be served while it is refreshed (RFC 5861 §3).
    pub while_revalidate_s: u32,
    /// How long past its lifetime it may stand in for an error (RFC 5861 §4).
    pub if_error_s: u32,
    /// The origin forbade serving this stale, whatever the trouble.
    pub never_stale: bool,
    /// A page or a query's answer without a stated lifetime: a client with a cookie may be owed a
    /// different one.
    pub only_without_cookie: bool,
    /// A preset lets it stand in for an origin that is down or rate-limited, whatever that origin
    /// has said.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub outlasts_outages: bool,
}

/// On what terms a stored response may answer a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Usable {
    Fresh,
    /// Stale, but the request's max-stale accepts it.
    StaleByRequest,
    /// Stale, and to be served while it is refreshed behind.
    StaleWhileRevalidating,
    AfterValidation,
}

impl Freshness {
    pub fn new(
        fields: &HeaderMap,
        directives: &Directives,
        timing: Timing,
        lifetime_ms: u64,
    ) -> Self {
        // s-maxage implies proxy-revalidate (§5.2.2.10).
        let never_stale = directives.must_revalidate
            || directives.proxy_revalidate
            || directives.no_cache
            || directives.s_maxage.is_some();
        Self {
            received: timing.received,
            initial_age_ms: initial_age(fields, timing),
            lifetime_ms: if directives.no_cache { 0 } else { lifetime_ms },
            while_revalidate_s: directives.stale_while_revalidate.unwrap_or(0),
            if_error_s: directives.stale_if_error.unwrap_or(0),
            never_stale,
            only_without_cookie: false,
            outlasts_outages: false,
        }
    }

    /// The same, under an operator's limit on its lifetime. The limit covers
    /// stale-while-revalidate too, which would otherwise be a way around it.
    pub fn at_most(self, lifetime_ms: u64) -> Self {
        let stale_room_s = lifetime_ms.saturating_sub(self.lifetime_ms) / MS_PER_SECOND;
        let stale_room_s = u32::try_from(stale_room_s).unwrap_or(u32::MAX);
        Self {
            lifetime_ms: self.lifetime_ms.min(lifetime_ms),
            while_revalidate_s: self.while_revalidate_s.min(stale_room_s),
            ..self
        }
    }

    pub fn age_ms(&self, now: Millis) -> u64 {
        let resident_ms = now.saturating_sub(self.received);
        self.initial_age_ms.saturating_add(resident_ms)
    }

    pub fn is_fresh(&self, now: Millis) -> bool {
        self.age_ms(now) < self.lifetime_ms
    }

    /// Weighs the request's directives (§5.2.1) against the response's.
    pub fn usable(&self, request: &Directives, now: Millis) -> Usable {
        let age = self.age_ms(now);
        let too_old = request.max_age.is_some_and(|limit| age >= millis(limit));
        let ends_too_soon = request
            .min_fresh
            .is_some_and(|margin| !self.is_fresh(now + millis(margin)));
        if request.no_cache || too_old || ends_too_soon {
            return Usable::AfterValidation;
        }
        if age < self.lifetime_ms {
            return Usable::Fresh;
        }
        if self.stale_within(request.max_stale.unwrap_or(0), now) {
            return Usable::StaleByRequest;
        }
        // A client that sends max-age wants nothing stale beyond its max-stale (§5.2.1.1).
        if request.max_age.is_none() && self.stale_within(self.while_revalidate_s, now) {
            return Usable::StaleWhileRevalidating;
        }
        Usable::AfterValidation
    }

    /// Whether it is validated on every use, as what may be one user's own is.
    pub fn is_always_validated(&self) -> bool {
        self.never_stale && self.lifetime_ms == 0
    }

    /// Whether this may stand in when the origin cannot be reached (§4.2.4).
    pub fn serves_in_outage(&self, now: Millis) -> bool {
        !self.never_stale || self.outlasts_outages || self.is_fresh(now)
    }

    /// Whether this may stand in for a response with `status` (RFC 5861 §4).
    pub fn replaces_error(&self, status: StatusCode, request: &Directives, now: Millis) -> bool {
        let allowance_s = self.if_error_s.max(request.stale_if_error.unwrap_or(0));
        is_server_trouble(status) && self.stale_within(allowance_s, now)
            || self.outlasts_outages && is_passing_refusal(status)
    }

    fn stale_within(&self, allowance_s: u32, now: Millis) -> bool {
        if allowance_s == 0 || self.never_stale {
            return false;
        }
        self.age_ms(now).saturating_sub(self.lifetime_ms) < millis(allowance_s)
    }
}

fn is_server_trouble(status: StatusCode) -> bool {
    matches!(status.as_u16(), 500 | 502..=504)
}

/// Whether the origin is down or rate-limited, which says nothing of the resource.
pub fn is_passing_refusal(status: StatusCode) -> bool {
    is_server_trouble(status) || status == StatusCode::TOO_MANY_REQUESTS
}

/// The lifetime that the origin stated (§4.2.1).
pub fn explicit_lifetime(
    fields: &HeaderMap,
    directives: &Directives,
    timing: Timing,
) -> Option<u64> {
    if let Some(seconds) = directives.s_maxage.or(directives.max_age) {
        return Some(millis(seconds));
    }
    if !fields.contains_key(EXPIRES) {
        return None;
    }
    // An Expires that cannot be read lies in the past (§5.3).
    let expires = date::in_field(fields, &EXPIRES).unwrap_or(0);
    Some(expires.saturating_sub(date_or_arrival(fields, timing)))
}

/// A guess, for a response that states no lifetime (§4.2.2).
pub fn heuristic_lifetime(fields: &HeaderMap, timing: Timing) -> Option<u64> {
    let modified = date::in_field(fields, &LAST_MODIFIED)?;
    let unchanged_ms = date_or_arrival(fields, timing).saturating_sub(modified);
    Some(unchanged_ms / HEURISTIC_DIVISOR)
}

/// The corrected initial age of §4.2.3: the greater of two estimates, one of which trusts the
/// origin's clock, and the other the caches on the way.
fn initial_age(fields: &HeaderMap, timing: Timing) -> u64 {
    let date = date_or_arrival(fields, timing);
    let apparent_ms = timing.arrival_as_date().saturating_sub(date);
    // Of several values the first counts, and an invalid one is ignored (§5.1).
    let stated_s = members(fields, &AGE).next().and_then(digits).unwrap_or(0);
    let delay_ms = timing.received.saturating_sub(timing.sent);
    let corrected_ms = stated_s.min(LONGEST_SECONDS) * MS_PER_SECOND + delay_ms;
    apparent_ms.max(corrected_ms)
}

fn date_or_arrival(fields: &HeaderMap, timing: Timing) -> Millis {
    date::in_field(fields, &DATE).unwrap_or(timing.arrival_as_date())
}

fn millis(seconds: u32) -> u64 {
    u64::from(seconds) * MS_PER_SECOND
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::semantics::testing::{fields, seeded};

    const NOW: Millis = 784_111_777_000;
    const DATE_NOW: &str = "Date: Sun, 06 Nov 1994 08:49:37 GMT";
    const TIMING: Timing = Timing {
        sent: NOW,
        received: NOW,
        set_back: 0,
    };

    fn freshness(response: &str) -> Freshness {
        let response = fields(response);
        let directives = Directives::of_response(&response);
        Freshness::new(
            &response,
            &directives,
            TIMING,
            explicit_lifetime(&response, &directives, TIMING).unwrap(),
        )
    }

    fn request(value: &str) -> Directives {
        Directives::of_request(&fields(&format!("Cache-Control: {value}")))
    }

    #[test]
    fn the_first_stated_lifetime_decides() {
        let expires = "Expires: Sun, 06 Nov 1994 08:50:37 GMT";
        for (response, seconds) in [
            (
                format!("Cache-Control: max-age=9, s-maxage=3 | {expires}"),
                3,
            ),
            (format!("Cache-Control: max-age=9 | {expires}"), 9),
            (
                format!("{expires} | Date: Sun, 06 Nov 1994 08:50:07 GMT"),
                30,
            ),
            (format!("{expires} | Date: soon"), 60),
            (format!("{expires} | Expires: 0"), 0),
            (format!("Expires: -1 | {DATE_NOW}"), 0),
        ] {
            assert_eq!(
                freshness(&response).lifetime_ms,
                seconds * 1000,
                "{response}"
            );
        }
    }

    #[test]
    fn age_allows_for_the_age_field_and_the_origins_clock() {
        for (response, seconds) in [
            ("Age: 25, 0 | Age: 1", 25),
            ("Age: 25.0", 0),
            ("Age: -25", 0),
            ("Age: 5 | Date: Sun, 06 Nov 1994 08:49:07 GMT", 30),
            ("Age: 5 | Date: Sun, 06 Nov 1994 09:49:07 GMT", 5),
        ] {
            let stored = freshness(&format!("Cache-Control: max-age=1 | {response}"));
            assert_eq!(
                stored.age_ms(NOW + 2000),
                (seconds + 2) * 1000,
                "{response}"
            );
        }
    }

    #[test]
    fn both_sides_have_a_say_in_reuse() {
        use Usable::*;
        for (response, asked, after_s, expected) in [
            ("max-age=10", "unknown", 9, Fresh),
            ("max-age=10", "", 10, AfterValidation),
            ("max-age=10", "max-age=0", 0, AfterValidation),
            ("max-age=10", "no-cache", 0, AfterValidation),
            ("max-age=10, no-cache", "max-stale", 0, AfterValidation),
            ("max-age=10", "min-fresh=5", 6, AfterValidation),
            ("max-age=10", "max-stale=5", 14, StaleByRequest),
            ("max-age=10", "max-stale=5", 16, AfterValidation),
            ("s-maxage=10", "max-stale", 11, AfterValidation),
            (
                "max-age=10, stale-while-revalidate=5",
                "",
                14,
                StaleWhileRevalidating,
            ),
            (
                "max-age=10, stale-while-revalidate=5",
                "",
                16,
                AfterValidation,
            ),
        ] {
            let stored = freshness(&format!("Cache-Control: {response}"));
            assert_eq!(
                stored.usable(&request(asked), NOW + after_s * 1000),
                expected,
                "{response} / {asked}"
            );
        }
    }

    #[test]
    fn stale_if_error_covers_server_errors_for_its_time() {
        let stored = freshness("Cache-Control: max-age=1, stale-if-error=10");
        assert!(stored.replaces_error(StatusCode::BAD_GATEWAY, &request(""), NOW + 5000));
        assert!(!stored.replaces_error(StatusCode::NOT_FOUND, &request(""), NOW + 5000));
        assert!(!stored.replaces_error(StatusCode::BAD_GATEWAY, &request(""), NOW + 12_000));
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn what_is_stale_stays_stale(lifetime: u64, age: u64, at in 0..1_u64 << 50, later in 0..1_u64 << 50) {
            let stored = freshness(&format!("Cache-Control: max-age={} | Age: {}", lifetime >> (at % 64), age >> 40));
            prop_assert!(stored.is_fresh(at) || !stored.is_fresh(at + later));
        }
    }

    #[test]
    fn a_response_is_stale_from_the_moment_its_age_equals_its_lifetime() {
        let stored = freshness("Cache-Control: max-age=10");
        assert!(stored.is_fresh(NOW + 9999));
        assert!(!stored.is_fresh(NOW + 10_000));
        assert_eq!(
            stored.usable(&request("min-fresh=5"), NOW + 4000),
            Usable::Fresh
        );
    }

    #[test]
    fn a_stale_allowance_ends_as_a_lifetime_does() {
        let stored = freshness("Cache-Control: max-age=10, stale-while-revalidate=5");
        let usable = |after_ms| stored.usable(&request(""), NOW + after_ms);
        assert_eq!(usable(14_999), Usable::StaleWhileRevalidating);
        assert_eq!(usable(15_000), Usable::AfterValidation);
    }

    #[test]
    fn the_time_on_the_way_adds_to_the_stated_age() {
        let timing = Timing {
            sent: NOW - 3000,
            ..TIMING
        };
        let stored = Freshness::new(&fields("Age: 5"), &Directives::default(), timing, 0);
        assert_eq!(stored.age_ms(NOW), 8000);
    }

    #[test]
    fn dates_are_compared_with_the_wall_clock() {
        let timing = Timing {
            sent: NOW + 60_000,
            received: NOW + 60_000,
            set_back: 60_000,
        };
        let stored = Freshness::new(&fields(DATE_NOW), &Directives::default(), timing, 0);
        assert_eq!(stored.age_ms(NOW + 61_000), 1000);
    }

    #[test]
    fn four_directives_forbid_a_stale_answer_in_an_outage() {
        for (directives, while_fresh, once_stale) in [
            ("max-age=10", true, true),
            ("max-age=10, must-revalidate", true, false),
            ("max-age=10, proxy-revalidate", true, false),
            ("s-maxage=10", true, false),
            ("max-age=10, no-cache", false, false),
        ] {
            let stored = freshness(&format!("Cache-Control: {directives}"));
            assert_eq!(stored.serves_in_outage(NOW), while_fresh, "{directives}");
            assert_eq!(
                stored.serves_in_outage(NOW + 20_000),
                once_stale,
                "{directives}"
            );
        }
    }

    #[test]
    fn an_operators_limit_covers_the_lifetime_and_stale_while_revalidate_together() {
        let stored = freshness("Cache-Control: max-age=10, stale-while-revalidate=20");
        for (limit_ms, lifetime_ms, while_revalidate_s) in
            [(4000, 4000, 0), (15_000, 10_000, 5), (u64::MAX, 10_000, 20)]
        {
            let limited = stored.at_most(limit_ms);
            assert_eq!(limited.lifetime_ms, lifetime_ms, "{limit_ms}");
            assert_eq!(limited.while_revalidate_s, while_revalidate_s, "{limit_ms}");
        }
    }
}
