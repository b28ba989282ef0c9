//! Which of a response's fields are stored, and how a 304 updates them (§3.1, §3.2).

use foldhash::HashSet;
use http::header::{self, HeaderMap, HeaderName, HeaderValue};

use super::directives::unreusable_fields;
use super::fields::has_member;
use super::vary;

/// The fields to keep (§3.1): all but those meant for one client, and those worked out anew for
/// each reply.
pub fn stored_fields(response: &HeaderMap) -> impl Iterator<Item = (&HeaderName, &HeaderValue)> {
    let unreusable: HashSet<_> = unreusable_fields(response).collect();
    response.iter().filter(move |(name, _)| {
        !matches!(
            **name,
            header::SET_COOKIE | header::AGE | header::CONTENT_LENGTH
        ) && !unreusable.contains(*name)
    })
}

/// Stored fields, with those of a 304 in their place (§3.2).
pub fn updated_fields(stored: &HeaderMap, update: &HeaderMap) -> HeaderMap {
    // A CDN's 304 often names only some of them. Matching on the rest too is always safe.
    let keeps_vary = vary::names(update).all(|new| vary::names(stored).any(|old| old == new))
        && !has_member(update, &header::VARY, "*");
    let stays = |name: &HeaderName| describes_the_bytes(name) || keeps_vary && name == header::VARY;
    let kept = stored
        .iter()
        .filter(|(name, _)| stays(name) || !update.contains_key(*name));
    let fresh = update.iter().filter(|(name, _)| !stays(name));
    kept.chain(fresh)
        .map(|(name, value)| (name.clone(), value.clone()))
        .collect()
}

/// A 304 does not change the stored bytes, so it must not change these either.
fn describes_the_bytes(name: &HeaderName) -> bool {
    matches!(
        name.as_str(),
        "content-length" | "content-range" | "content-encoding" | "content-md5"
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::semantics::testing::fields;

    #[test]
    fn a_304_replaces_fields_but_not_those_that_describe_the_bytes() {
        let stored = fields("A: 1 | A: 2 | B: 1 | Content-Encoding: gzip");
        let update = fields("A: 3 | C: 4 | Content-Length: 0 | Content-Encoding: br");
        assert_eq!(
            updated_fields(&stored, &update),
            fields("A: 3 | B: 1 | C: 4 | Content-Encoding: gzip")
        );
    }

    #[test]
    fn cookies_and_fields_that_no_cache_names_are_not_stored() {
        let kept = "Cache-Control: no-cache=\"X-Own\" | X-Unknown: 1 | X-Unknown: 2";
        let response = fields(&format!(
            "{kept} | Set-Cookie: a | Set-Cookie: b | X-Own: 1 | Age: 5 | Content-Length: 9"
        ));
        assert!(stored_fields(&response).eq(&fields(kept)));
    }
}
