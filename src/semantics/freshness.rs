//! How old a stored response is, and what it may still be used for (§4.2, RFC 5861).

use http::StatusCode;
use http::header::{AGE, DATE, EXPIRES, HeaderMap, LAST_MODIFIED};
use serde::{Deserialize, Serialize};

use super::date;
use super::directives::{Directives, LONGEST_SECONDS};
use super::fields::{digits, members};
use crate::base::traffic::Millis;

/// When a request left, and when its response's head arrived.
#[derive(Clone, Copy, Debug, Default)]
pub struct Timing {
    pub sent: Millis,
    pub received: Millis,
}

/// Part of the disk format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Freshness {
    pub received: Millis,
    pub initial_age_ms: u64,
    pub lifetime_ms: u64,
    pub while_revalidate_s: u32,
    pub if_error_s: u32,
    /// The origin forbade serving this stale, whatever the trouble.
    pub never_stale: bool,
    /// An HTML page without a stated lifetime: a client with a cookie may be owed a different one.
    pub only_without_cookie: bool,
}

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
        // Date has whole seconds, so the arrival is rounded alike: otherwise a response could be born a second old.
        let apparent_age =
            (timing.received / 1000 * 1000).saturating_sub(date_or_arrival(fields, timing));
        let stated_age = members(fields, &AGE)
            .next()
            .and_then(digits)
            .unwrap_or(0)
            .min(LONGEST_SECONDS)
            * 1000;
        let Directives {
            must_revalidate,
            proxy_revalidate,
            no_cache,
            s_maxage,
            ..
        } = *directives;
        Self {
            received: timing.received,
            initial_age_ms: apparent_age
                .max(stated_age + timing.received.saturating_sub(timing.sent)),
            lifetime_ms: if no_cache { 0 } else { lifetime_ms },
            while_revalidate_s: directives.stale_while_revalidate.unwrap_or(0),
            if_error_s: directives.stale_if_error.unwrap_or(0),
            never_stale: must_revalidate || proxy_revalidate || no_cache || s_maxage.is_some(),
            only_without_cookie: false,
        }
    }

    /// The same, under an operator's limit on its lifetime.
    pub fn at_most(self, lifetime_ms: u64) -> Self {
        let stale_room_s = (lifetime_ms.saturating_sub(self.lifetime_ms) / 1000)
            .try_into()
            .unwrap_or(u32::MAX);
        Self {
            lifetime_ms: self.lifetime_ms.min(lifetime_ms),
            while_revalidate_s: self.while_revalidate_s.min(stale_room_s),
            ..self
        }
    }

    pub fn age_ms(&self, now: Millis) -> u64 {
        self.initial_age_ms
            .saturating_add(now.saturating_sub(self.received))
    }

    pub fn is_fresh(&self, now: Millis) -> bool {
        self.age_ms(now) < self.lifetime_ms
    }

    pub fn usable(&self, request: &Directives, now: Millis) -> Usable {
        let age = self.age_ms(now);
        let too_old = request.max_age.is_some_and(|limit| age >= millis(limit));
        let ends_too_soon = request
            .min_fresh
            .is_some_and(|margin| !self.is_fresh(now + millis(margin)));
        if request.no_cache || too_old || ends_too_soon {
            Usable::AfterValidation
        } else if age < self.lifetime_ms {
            Usable::Fresh
        } else if self.stale_within(request.max_stale.unwrap_or(0), now) {
            Usable::StaleByRequest
        } else if request.max_age.is_none() && self.stale_within(self.while_revalidate_s, now) {
            Usable::StaleWhileRevalidating
        } else {
            Usable::AfterValidation
        }
    }

    /// Whether this may stand in when the origin cannot be reached (§4.2.4).
    pub fn serves_in_outage(&self, now: Millis) -> bool {
        !self.never_stale || self.is_fresh(now)
    }

    /// Whether this may stand in for a response with `status` (RFC 5861 §4).
    pub fn replaces_error(&self, status: StatusCode, request: &Directives, now: Millis) -> bool {
        let allowance = self.if_error_s.max(request.stale_if_error.unwrap_or(0));
        matches!(status.as_u16(), 500 | 502 | 503 | 504) && self.stale_within(allowance, now)
    }

    fn stale_within(&self, seconds: u32, now: Millis) -> bool {
        seconds > 0
            && !self.never_stale
            && self.age_ms(now).saturating_sub(self.lifetime_ms) < millis(seconds)
    }
}

fn millis(seconds: u32) -> u64 {
    u64::from(seconds) * 1000
}

fn date_or_arrival(fields: &HeaderMap, timing: Timing) -> Millis {
    date::in_field(fields, &DATE).unwrap_or(timing.received / 1000 * 1000)
}

/// The lifetime that the origin stated (§4.2.1).
pub fn explicit_lifetime(
    fields: &HeaderMap,
    directives: &Directives,
    timing: Timing,
) -> Option<u64> {
    let until_expires = || {
        date::in_field(fields, &EXPIRES)
            .unwrap_or(0)
            .saturating_sub(date_or_arrival(fields, timing))
    };
    directives
        .s_maxage
        .or(directives.max_age)
        .map(millis)
        .or_else(|| fields.contains_key(EXPIRES).then(until_expires))
}

/// A tenth of the time since the last change (§4.2.2).
pub fn heuristic_lifetime(fields: &HeaderMap, timing: Timing) -> Option<u64> {
    Some(
        date_or_arrival(fields, timing).saturating_sub(date::in_field(fields, &LAST_MODIFIED)?)
            / 10,
    )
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
}
