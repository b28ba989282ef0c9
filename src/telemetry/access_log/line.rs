//! One line of our access log, in Squid's native form or as JSON. docs/logs.md describes the
//! fields.

use std::borrow::Cow;
use std::io::Write;
use std::net::IpAddr;

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use serde::Serialize;

use crate::base::str_enum::str_enum;
use crate::base::traffic::{Destination, Id, Millis, Source};
use crate::semantics::uncached::Uncached;

str_enum! {
    /// How a request was answered.
    pub enum Outcome {
        MemoryHit "memory_hit" "TCP_MEM_HIT",
        DiskHit "disk_hit" "TCP_HIT",
        SharedHit "shared_hit" "TCP_HIT",
        Collapsed "collapsed" "TCP_CF_HIT",
        StaleHit "stale_hit" "TCP_STALE_HIT",
        OfflineHit "offline_hit" "TCP_OFFLINE_HIT",
        OutageHit "outage_hit" "TCP_REFRESH_FAIL_OLD",
        Revalidated "revalidated" "TCP_REFRESH_UNMODIFIED",
        Replaced "replaced" "TCP_REFRESH_MODIFIED",
        Miss "miss" "TCP_MISS",
        Tunnel "tunnel" "TCP_TUNNEL",
        Denied "denied" "TCP_DENIED",
        Local "local" "NONE",
    }
    /// Squid's word for it.
    fn tag;
}

impl Outcome {
    /// Whether the body came from the cache, and not across the link for this request.
    pub fn is_hit(self) -> bool {
        !matches!(
            self,
            Self::Replaced | Self::Miss | Self::Tunnel | Self::Denied | Self::Local
        )
    }
}

/// What the learner needs to know of a response that may be shared.
#[derive(Clone, Copy, Debug, Default)]
pub struct Shareable {
    pub size: u64,
    pub lifetime_ms: u64,
    pub age_ms: u64,
    pub fetch_ms: u32,
    /// Of this variant.
    pub id: Id,
    /// A hash of its ETag or Last-Modified.
    pub validator: Option<u64>,
    /// A 304 keeps it, and a body that is fetched anew has another.
    pub version: u64,
    /// It varies on a request field that no prefetch sends, such as Cookie.
    pub is_per_client: bool,
}

pub struct Line<'a> {
    pub started: Millis,
    pub ended: Millis,
    pub client: IpAddr,
    pub outcome: Outcome,
    pub is_aborted: bool,
    pub status: u16,
    pub bytes: u64,
    pub method: &'a str,
    pub url: &'a str,
    pub user: Option<&'a str>,
    pub source: Option<Source>,
    pub content_type: Option<&'a str>,
    pub shareable: Option<Shareable>,
    pub destination: Destination,
    pub referrer: Option<&'a str>,
    pub why: Option<Uncached>,
    pub is_prefetch: bool,
}

/// Escapes all but printable ASCII, so that no text can start another field or line.
pub fn printable(text: &str) -> Cow<'_, str> {
    const ESCAPED: &AsciiSet = &CONTROLS.add(b' ');
    // Without an early exit this is vectorised.
    let is_plain = text
        .bytes()
        .fold(true, |plain, byte| plain & byte.is_ascii_graphic());
    if is_plain {
        text.into()
    } else {
        utf8_percent_encode(text, ESCAPED).into()
    }
}

impl Line<'_> {
    /// A query often holds a secret, unless its response is the same for everyone.
    fn logged_url(&self) -> Cow<'_, str> {
        let query = self
            .shareable
            .is_none()
            .then(|| self.url.find('?'))
            .flatten();
        printable(query.map_or(self.url, |at| &self.url[..=at]))
    }

    fn hierarchy(&self) -> (&'static str, Option<IpAddr>) {
        match self.source {
            Some(Source::Origin(peer)) => ("HIER_DIRECT", Some(peer)),
            Some(Source::Parent(peer)) => ("DEFAULT_PARENT", Some(peer)),
            None => ("HIER_NONE", None),
        }
    }

    fn suffix(&self) -> &'static str {
        if self.is_aborted { "_ABORTED" } else { "" }
    }

    pub fn write_squid(&self, out: &mut Vec<u8>) {
        let (hierarchy, peer) = self.hierarchy();
        let mut line = Text(out);
        line.number(self.ended / 1000)
            .text(".")
            .padded(self.ended % 1000, b'0', 3)
            .text(" ");
        line.padded(self.ended.saturating_sub(self.started), b' ', 6)
            .text(" ")
            .address(Some(self.client))
            .text(" ");
        line.text(self.outcome.tag())
            .text(self.suffix())
            .text("/")
            .padded(self.status.into(), b'0', 3)
            .text(" ");
        line.number(self.bytes)
            .text(" ")
            .text(self.method)
            .text(" ")
            .text(&self.logged_url())
            .text(" ");
        line.optional(self.user)
            .text(" ")
            .text(hierarchy)
            .text("/")
            .address(peer)
            .text(" ")
            .optional(self.content_type);
        match self.shareable {
            Some(Shareable {
                size,
                lifetime_ms,
                fetch_ms,
                ..
            }) => {
                line.text(" size=")
                    .number(size)
                    .text(" shareable=1 ttl=")
                    .number(lifetime_ms / 1000);
                line.text(" fetch=").number(fetch_ms.into())
            }
            None => line.text(" shareable=0"),
        };
        line.text(" dest=").text(self.destination.name());
        let why = self.why.map(Uncached::name);
        let purpose = self.is_prefetch.then_some("prefetch");
        for (key, value) in [
            (" ref=", self.referrer),
            (" why=", why),
            (" purpose=", purpose),
        ] {
            if value.is_some() {
                line.text(key).optional(value);
            }
        }
        line.text("\n");
    }

    pub fn write_json(&self, out: &mut Vec<u8>) {
        let (hierarchy, peer) = self.hierarchy();
        let line = Json {
            time: self.ended as f64 / 1000.0,
            elapsed_ms: self.ended.saturating_sub(self.started),
            client: self.client,
            result: [self.outcome.tag(), self.suffix()].concat(),
            status: self.status,
            bytes: self.bytes,
            method: self.method,
            url: self.logged_url(),
            user: self.user,
            hierarchy,
            peer,
            content_type: self.content_type,
            shareable: self.shareable.is_some(),
            size: self.shareable.map(|shareable| shareable.size),
            ttl: self.shareable.map(|shareable| shareable.lifetime_ms / 1000),
            fetch_ms: self.shareable.map(|shareable| shareable.fetch_ms),
            dest: self.destination,
            referrer: self.referrer.map(printable),
            why: self.why.map(Uncached::name),
            purpose: self.is_prefetch.then_some("prefetch"),
        };
        serde_json::to_writer(&mut *out, &line).expect("a line holds only strings and numbers");
        out.push(b'\n');
    }
}

#[derive(Serialize)]
struct Json<'a> {
    time: f64,
    elapsed_ms: u64,
    client: IpAddr,
    result: String,
    status: u16,
    bytes: u64,
    method: &'a str,
    url: Cow<'a, str>,
    user: Option<&'a str>,
    hierarchy: &'a str,
    peer: Option<IpAddr>,
    content_type: Option<&'a str>,
    shareable: bool,
    size: Option<u64>,
    ttl: Option<u64>,
    fetch_ms: Option<u32>,
    dest: Destination,
    referrer: Option<Cow<'a, str>>,
    why: Option<&'a str>,
    purpose: Option<&'a str>,
}

/// Appends to a line without the cost of `format!`.
struct Text<'a>(&'a mut Vec<u8>);

impl Text<'_> {
    fn text(&mut self, text: &str) -> &mut Self {
        self.0.extend_from_slice(text.as_bytes());
        self
    }

    fn optional(&mut self, text: Option<&str>) -> &mut Self {
        self.text(&printable(
            text.filter(|text| !text.is_empty()).unwrap_or("-"),
        ))
    }

    fn number(&mut self, number: u64) -> &mut Self {
        self.text(itoa::Buffer::new().format(number))
    }

    fn padded(&mut self, number: u64, padding: u8, width: u32) -> &mut Self {
        let digits = number.checked_ilog10().unwrap_or(0) + 1;
        self.0.extend((digits..width).map(|_| padding));
        self.number(number)
    }

    fn address(&mut self, address: Option<IpAddr>) -> &mut Self {
        match address {
            Some(IpAddr::V4(v4)) => {
                let [a, b, c, d] = v4.octets().map(u64::from);
                self.number(a)
                    .text(".")
                    .number(b)
                    .text(".")
                    .number(c)
                    .text(".")
                    .number(d)
            }
            Some(v6) => {
                drop(write!(self.0, "{v6}"));
                self
            }
            None => self.text("-"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn line(url: &str, shareable: Option<Shareable>) -> String {
        let line = Line {
            started: 1_700_000_000_000,
            ended: 1_700_000_000_042,
            client: "10.0.0.1".parse().unwrap(),
            outcome: Outcome::Miss,
            is_aborted: false,
            status: 200,
            bytes: 900,
            method: "GET",
            url,
            user: Some("a b\n"),
            source: Some(Source::Origin("::1".parse().unwrap())),
            content_type: Some("text/css"),
            shareable,
            destination: Destination::Style,
            referrer: Some("http://a/"),
            why: shareable.is_none().then_some(Uncached::Private),
            is_prefetch: false,
        };
        let mut out = Vec::new();
        line.write_squid(&mut out);
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn a_line_is_squids_ten_fields_and_then_ours() {
        assert_eq!(
            line(
                "http://a/é?v=1",
                Some(Shareable {
                    size: 700,
                    lifetime_ms: 60_000,
                    fetch_ms: 40,
                    ..Shareable::default()
                })
            ),
            "1700000000.042     42 10.0.0.1 TCP_MISS/200 900 GET http://a/%C3%A9?v=1 a%20b%0A HIER_DIRECT/::1 text/css \
             size=700 shareable=1 ttl=60 fetch=40 dest=style ref=http://a/\n"
        );
    }

    #[test]
    fn the_query_of_an_unshareable_response_is_left_out() {
        let line = line("http://a/x?token=secret", None);
        assert!(
            line.contains(" http://a/x? ")
                && line.ends_with("shareable=0 dest=style ref=http://a/ why=private\n")
        );
    }
}
