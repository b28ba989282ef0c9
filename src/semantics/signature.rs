//! Signatures and tokens in a URL's query. Whoever has such a URL has the right that it grants.

use percent_encoding::percent_decode_str;

/// Parameters that are secrets by themselves.
const SECRETS: [&str; 25] = [
    "signature",
    "sig",
    "x-amz-signature",
    "x-amz-security-token",
    "x-goog-signature",
    "x-oss-signature",
    "q-signature",
    "temp_url_sig",
    "akamai_signature",
    "hmac",
    "jwt",
    "token",
    "access_token",
    "private_token",
    "__token__",
    "hdnts",
    "hdnea",
    "authorization",
    "auth_key",
    "auth_token",
    "id_token",
    "refresh_token",
    "client_secret",
    "api_key",
    "apikey",
];

/// Common words, which name a secret if their value is long enough to be one.
const LIKELY_SECRETS: [&str; 4] = ["verify", "sign", "auth", "secret"];
/// These do so beside a time of expiry, as in nginx's secure links.
const HASHES: [&str; 2] = ["md5", "hash"];
const SHORTEST_SECRET: usize = 16;

/// Those that go with one, in S3, CloudFront, Google's storage and Swift.
const COMPANIONS: [&str; 6] = [
    "expires",
    "policy",
    "key-pair-id",
    "awsaccesskeyid",
    "googleaccessid",
    "temp_url_expires",
];
const COMPANION_PREFIXES: [&str; 2] = ["x-amz-", "x-goog-"];
/// Those of Azure's shared access signatures.
const AZURE: &str = "se st sp spr sr sv si sip ss srt skoid sktid skt ske sks skv";

/// `url` may be relative. A parameter may also hold another URL, which is signed.
pub fn is_signed(url: &str) -> bool {
    let holds_signed_url = |value: &str| {
        value.contains('%') && has_secret(&percent_decode_str(value).decode_utf8_lossy(), |_| false)
    };
    has_secret(url, holds_signed_url)
}

/// In one pass, as a client chooses the number of parameters.
fn has_secret(url: &str, hides_secret: impl Fn(&str) -> bool) -> bool {
    let mut has_hash = false;
    let mut expires = false;
    for (name, value) in parameters(url) {
        // A link that was copied out of HTML has `&amp;` before each name.
        let name = name.strip_prefix("amp;").unwrap_or(name);
        expires |= name.eq_ignore_ascii_case("expires");
        if value.is_empty() {
            continue;
        }
        let is_long = value.len() >= SHORTEST_SECRET;
        if is_among(&SECRETS, name)
            || is_long && is_among(&LIKELY_SECRETS, name)
            || hides_secret(value)
        {
            return true;
        }
        has_hash |= is_long && is_among(&HASHES, name);
    }
    has_hash && expires
}

/// Whether a parameter is known to say who may have the content, and not which it is.
pub fn is_part_of_signing(name: &str) -> bool {
    let starts_with = |prefix: &&str| {
        let start = name.get(..prefix.len());
        start.is_some_and(|start| start.eq_ignore_ascii_case(prefix))
    };
    is_among(&SECRETS, name)
        || is_among(&COMPANIONS, name)
        || COMPANION_PREFIXES.iter().any(starts_with)
        || AZURE.split(' ').any(|known| known == name)
}

/// Whether the signature may cover the Range field, as Xet's does and S3's can. An answer for one
/// range then says nothing of the right to another.
pub fn may_cover_range(url: &str) -> bool {
    parameters(url).any(|(name, value)| {
        let name = name.to_ascii_lowercase();
        name.contains("range")
            || name.ends_with("signedheaders") && value.to_ascii_lowercase().contains("range")
    })
}

/// Names and values, as they are written.
pub fn parameters(url: &str) -> impl Iterator<Item = (&str, &str)> {
    let mut rest = split_at_first(b'?', url).map(|(_, query)| query);
    std::iter::from_fn(move || {
        let query = rest?;
        let cut = split_at_first(b'&', query);
        rest = cut.map(|(_, after)| after);
        let pair = cut.map_or(query, |(first, _)| first);
        Some(split_at_first(b'=', pair).unwrap_or((pair, "")))
    })
}

/// `str::split_once` takes longer to set up than this takes for a parameter.
fn split_at_first(ascii: u8, text: &str) -> Option<(&str, &str)> {
    let at = memchr::memchr(ascii, text.as_bytes())?;
    Some((&text[..at], &text[at + 1..]))
}

fn is_among(names: &[&str], name: &str) -> bool {
    names.iter().any(|known| known.eq_ignore_ascii_case(name))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_is_signed_by_a_secret_in_its_query() {
        for (url, expected) in [
            ("https://a.test/f?Expires=1&Signature=x", true),
            ("/f?a=1&X-AMZ-SIGNATURE=x", true),
            ("/f?access_token=x", true),
            ("/f?expires=1&design=x&sig=", false),
            ("/sig=x/token", false),
            ("/f?verify=1700000000-bm90IGEgbWFj", true),
            ("/f?verify=true", false),
            ("/f?a=1&amp;Signature=x", true),
            ("/f?md5=bm90IGEgaGFzaCBhdCBhbGw&expires=1", true),
            ("/f?md5=bm90IGEgaGFzaCBhdCBhbGw", false),
            ("/f?expires=1&amp;hash=bm90IGEgaGFzaCBhdCBhbGw", true),
            ("/f?hash=bm90IGEgaGFzaCBhdCBhbGw&amp;expires=1", true),
            ("/go?to=https%3A%2F%2Fa.test%2Ff%3Fa%3D1%26sig%3Dx", true),
            ("/go?to=https%3A%2F%2Fa.test%2Ff%3Fa%3D1", false),
        ] {
            assert_eq!(is_signed(url), expected, "{url}");
        }
    }

    #[test]
    fn parameters_are_given_as_they_are_written() {
        let found: Vec<_> = parameters("/a=b?c=d=é&&e&=f?g").collect();

        assert_eq!(found, [("c", "d=é"), ("", ""), ("e", ""), ("", "f?g")]);
        assert_eq!(parameters("/a=b").next(), None);
    }

    #[test]
    fn a_signed_range_shows_in_the_query() {
        assert!(may_cover_range("/f?X-Xet-Signed-Range=bytes%3D0-9"));
        assert!(may_cover_range("/f?X-Amz-SignedHeaders=host%3Brange"));
        assert!(!may_cover_range(
            "/range?X-Amz-SignedHeaders=host&name=orange"
        ));
    }
}
