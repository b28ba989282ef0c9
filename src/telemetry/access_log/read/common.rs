//! The common and combined log formats, and their relatives.
//!
//! ```text
//! client ident user [date] "request line" status bytes "referrer" "agent" TAG:HIERARCHY
//! client ident MAC user [date] ...                            OPNsense's extended format
//! host:port client ident user [date] ...                      Apache's vhost_combined
//! [cache] client / forwarded - user [date] ... "agent" "HIT" "host" "range"     lancache
//! ```
//!
//! The common format ends at `bytes`. Only Squid adds the tag.

use std::borrow::Cow;
use std::net::IpAddr;

use super::entry::Entry;
use super::fields::{byte_count, present, quoted, word, written_time};

/// What stands before the date.
struct Lead<'a> {
    client: &'a str,
    /// With its port, if that is logged.
    host: Option<&'a str>,
    is_lancache: bool,
}

pub fn parse(line: &str) -> Option<Entry<'_>> {
    let (lead, rest) = line.split_once(" [").or_else(|| line.split_once("\t["))?;
    let Lead {
        client,
        mut host,
        is_lancache,
    } = Lead::parse(lead)?;
    let (date, rest) = rest.split_once(']')?;
    let (request, rest) = quoted(rest.trim_start())?;
    let (status, rest) = word(rest);
    let (bytes, rest) = word(rest);
    // It may be the size, and the number before it the request's.
    if word(rest).0.parse::<u64>().is_ok() {
        return None;
    }
    let (referrer, rest) = quoted(rest).unwrap_or(("", rest));
    let (_agent, rest) = quoted(rest).unwrap_or(("", rest));
    let tag = if is_lancache {
        let (tag, rest) = quoted(rest)?;
        host = Some(quoted(rest)?.0);
        tag
    } else {
        squid_tag(rest)?
    };
    let (method, target) = word(request);
    Some(Entry {
        ended: written_time(date)?,
        client: client.into(),
        tag: tag.into(),
        status: status.parse().ok()?,
        bytes: byte_count(bytes).ok()?,
        method: method.into(),
        url: at_host(url(target), host),
        referrer: present(referrer),
        ..Entry::default()
    })
}

impl<'a> Lead<'a> {
    fn parse(text: &'a str) -> Option<Self> {
        let is_address = |word: &str| word.parse::<IpAddr>().is_ok();
        let is_hardware = |word: &str| {
            word == "-"
                || word.len() >= 17
                    && word
                        .bytes()
                        .all(|byte| byte.is_ascii_hexdigit() || b":-".contains(&byte))
        };
        let has_port = |word: &str| {
            !is_address(word)
                && word
                    .rsplit_once(':')
                    .is_some_and(|(_, port)| port.parse::<u16>().is_ok())
        };
        let words: Vec<_> = text.split_ascii_whitespace().collect();
        let (client, host) = match words[..] {
            [cache, client, "/", .., "-", _] if cache.starts_with('[') && cache.ends_with(']') => {
                return Some(Self {
                    client,
                    host: None,
                    is_lancache: true,
                });
            }
            [client, _, _] => (client, None),
            [host, client, _, _] if has_port(host) || !is_address(host) && is_address(client) => {
                (client, Some(host))
            }
            [client, ident, hardware, _]
                if is_address(client) && !is_address(ident) && is_hardware(hardware) =>
            {
                (client, None)
            }
            _ => return None,
        };
        // A list of forwarded addresses, or a client behind the file name that grep has put there.
        let is_one_client = !client.contains([',', ':']) || is_address(client.split('%').next()?);
        (is_one_client && host.is_none_or(|host| !host.contains(','))).then_some(Self {
            client,
            host,
            is_lancache: false,
        })
    }
}

/// `target` is the request line after the method. Old clients sent no version, and left spaces in
/// their URLs.
fn url(target: &str) -> Cow<'_, str> {
    let url = match target.rsplit_once(' ') {
        Some((url, version)) if version.starts_with("HTTP/") => url.trim_end(),
        _ => target.trim_end(),
    };
    if url.contains("\\\"") {
        url.replace("\\\"", "\"").into()
    } else {
        url.into()
    }
}

/// Makes a URL of a path. Port 443 stands for HTTPS.
pub fn at_host<'a>(url: Cow<'a, str>, host: Option<&str>) -> Cow<'a, str> {
    let Some(host) = host.filter(|host| url.starts_with('/') && *host != "-") else {
        return url;
    };
    let host = host.to_ascii_lowercase();
    match host.strip_suffix(":443") {
        Some(name) => format!("https://{name}{url}").into(),
        None => format!("http://{}{url}", host.strip_suffix(":80").unwrap_or(&host)).into(),
    }
}

/// Empty if there is none. `None` if anything else follows that could be a host. Servers often add
/// times and forwarded addresses, which cannot.
fn squid_tag(rest: &str) -> Option<&str> {
    let mut tag = "";
    for field in rest
        .split_ascii_whitespace()
        .map(|field| field.trim_matches(['"', ',']))
    {
        let is_figure = field
            .bytes()
            .all(|byte| byte.is_ascii_digit() || b".-".contains(&byte));
        if ["TCP_", "UDP_", "NONE", "TAG_"]
            .iter()
            .any(|start| field.starts_with(start))
        {
            tag = field.split(':').next()?;
        } else if !is_figure && field.parse::<IpAddr>().is_err() {
            return None;
        }
    }
    Some(tag)
}
