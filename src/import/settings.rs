//! The directives that become single settings: ports, passwords, sizes, times and parents.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::path::Path;

use toml::{Table, Value};

use super::acls::{Acls, keeps_case};
use super::draft::{Draft, Gravity};
use super::lines::{self, Line};
use crate::acl::Passwords;
use crate::base::units::{Size, Span};
use crate::config::sections::Admin;
use crate::config::values::Parent;
use crate::config::{check_text, read_text};

const SPARE_ADMIN_PORT: u16 = 3139;
const CAPITALS: &str = "the file is used, but Squid puts names in lower case: its accounts with \
    capitals could not sign in, and now can";

type Convert = fn(&Line) -> Option<Value>;

/// Each directive, its setting, and how its words become a value.
const SIMPLE: [(&str, &str, Convert); 19] = [
    ("visible_hostname", "server.name", |line| {
        Some(line.word(0).into())
    }),
    ("shutdown_lifetime", "server.stop_timeout", time),
    ("cache_mem", "cache.memory", size),
    ("quick_abort_max", "cache.abandoned_fill", size),
    ("collapsed_forwarding", "cache.collapse", switch),
    ("offline_mode", "cache.offline", switch),
    ("connect_timeout", "upstream.connect_timeout", time),
    ("read_timeout", "upstream.response_timeout", time),
    ("read_timeout", "limits.body_timeout", time),
    ("read_timeout", "limits.tunnel_timeout", time),
    ("request_timeout", "limits.head_timeout", time),
    ("client_idle_pconn_timeout", "limits.idle_timeout", time),
    ("request_header_max_size", "limits.head", size),
    (
        "client_ip_max_connections",
        "limits.connections_per_client",
        number,
    ),
    ("forwarded_for", "upstream.forwarded_for", |line| {
        Some((line.word(0) == "on").into())
    }),
    ("via", "upstream.via", |line| {
        Some(
            if line.word(0) == "on" {
                "all"
            } else {
                "parents"
            }
            .into(),
        )
    }),
    ("tls_outgoing_options", "upstream.extra_roots", |line| {
        Some(text(&line.path(line.option(&["cafile"])?)))
    }),
    ("hosts_file", "upstream.hosts", hosts),
    ("logfile_rotate", "log.keep", number),
];

pub fn carry(lines: &[Line], acls: &Acls, draft: &mut Draft) {
    carry_ports(lines, draft);
    for (directive, key, convert) in SIMPLE {
        for line in lines::take(lines, &[directive]) {
            // Squid then leaves it to logrotate.
            if line.name == "logfile_rotate" && line.word(0) == "0" {
                draft.note(Gravity::Needless, line, "the proxy rotates its own log");
                continue;
            }
            let Some(value) = convert(line) else {
                draft.lose(
                    line,
                    format!("{key} cannot take its value, and keeps its default"),
                );
                continue;
            };
            match check_text(Path::new("it"), &format!("{key} = {value}")) {
                Ok(_) => draft.set(key, value, line),
                Err(error) => draft.lose(line, error.to_string().trim_start_matches("it:1: ")),
            }
        }
    }
    carry_disk(lines, draft);
    carry_parent(lines, acls, draft);
    carry_forwarders(lines, acls, draft);
    carry_log(lines, acls, draft);
}

/// Who may name another client. Each list is followed only where Squid acts on it.
fn carry_forwarders(lines: &[Line], acls: &Acls, draft: &mut Draft) {
    let ignores_field = lines::take(lines, &["acl_uses_indirect_client"])
        .last()
        .is_some_and(|line| line.word(0) == "off");
    let forwarders = lines::take(lines, &["follow_x_forwarded_for"]);
    if ignores_field {
        for line in forwarders {
            draft.lose(line, "the rules would then go by X-Forwarded-For too");
        }
    } else {
        let key = "access.forwarded_for_from";
        carry_allowed(&forwarders, "clients", key, acls, draft);
    }

    let requires_header = lines.iter().any(|line| {
        line.name == "http_port" && line.words.iter().any(|it| it == "require-proxy-header")
    });
    let balancers = lines::take(lines, &["proxy_protocol_access"]);
    if requires_header {
        let key = "access.proxy_protocol_from";
        carry_allowed(&balancers, "clients", key, acls, draft);
    } else {
        for line in balancers {
            draft.note(Gravity::Needless, line, "no port requires that header");
        }
    }
}

/// Gives the users' names, if they can sign in as they did.
pub fn carry_passwords(lines: &[Line], draft: &mut Draft) -> Option<Vec<String>> {
    let mut users = None;
    for line in lines::take(lines, &["auth_param"]) {
        match (line.word(0), line.word(1)) {
            ("basic", "program") if line.word(2).ends_with("ncsa_auth") => {
                let path = line.path(line.word(3));
                if let Err(error) = Passwords::read(&path) {
                    draft.lose(line, format!("{error:#}"));
                    continue;
                }
                draft.set("access.password_file", text(&path), line);
                draft.set("access.ask_password", "by-rules", "");
                let entries = read_text(&path).unwrap_or_default();
                let names = entries.lines().filter_map(|entry| entry.split_once(':'));
                let names: Vec<_> = names.map(|(name, _)| name.trim().to_owned()).collect();
                if !keeps_case(lines) && names.iter().any(|name| name.contains(char::is_uppercase))
                {
                    draft.lose(line, CAPITALS);
                }
                users = Some(names);
            }
            (_, "program") => {
                draft.lose(line, "users sign in only by Basic, with an htpasswd file")
            }
            _ => draft.note(Gravity::Needless, line, "it tunes Squid's helper"),
        }
    }
    users
}

fn carry_ports(lines: &[Line], draft: &mut Draft) {
    let mut taken = Vec::new();
    for line in lines::take(lines, &["http_port", "https_port"]) {
        let has = |modes: &[&str]| line.words.iter().any(|word| modes.contains(&word.as_str()));
        let key = if has(&["intercept", "transparent"]) {
            "server.transparent"
        } else {
            "server.listen"
        };
        match address(line.word(0)) {
            _ if has(&["accel", "vhost"]) => draft.lose(line, "forecache is no reverse proxy"),
            _ if has(&["tproxy"]) => {
                draft.lose(line, "redirect the ports to server.transparent instead")
            }
            _ if line.name == "https_port" && key == "server.listen" => {
                draft.lose(line, "clients cannot reach the proxy itself over TLS")
            }
            _ if draft.has(key) => draft.lose(
                line,
                format!("there is one {key}, so send its clients there"),
            ),
            Some(address) => {
                taken.push(address.port());
                draft.set(key, address.to_string(), line);
            }
            None => draft.lose(
                line,
                "it names no port, or a host in the place of an address",
            ),
        }
    }
    // Our usual admin port is also Squid's usual transparent one.
    let mut admin = Admin::default().listen;
    if taken.contains(&admin.port()) {
        admin.set_port(SPARE_ADMIN_PORT + u16::from(taken.contains(&SPARE_ADMIN_PORT)));
        let comment = "The dashboard's usual port is one of Squid's.";
        draft.set("admin.listen", admin.to_string(), comment);
    }
}

fn address(text: &str) -> Option<SocketAddr> {
    let on_all = |port| SocketAddr::from((Ipv6Addr::UNSPECIFIED, port));
    let written = text.replace("localhost:", "127.0.0.1:");
    text.parse().map(on_all).or_else(|_| written.parse()).ok()
}

fn carry_disk(lines: &[Line], draft: &mut Draft) {
    let mut mebibytes: u64 = 0;
    for line in lines::take(lines, &["cache_dir"]) {
        mebibytes += line.word(2).parse::<u32>().map_or(0, u64::from);
        let comment = format!(
            "{line}. Squid's objects are not taken over; server.data_dir says where ours go."
        );
        draft.set("cache.disk", Size::mib(mebibytes).to_string(), comment);
    }
    for line in lines::take(lines, &["cache_replacement_policy"]) {
        draft.lose(
            line,
            "the learned policy is used; cache.policy also has lru, gdsf and lfuda",
        );
    }
}

fn carry_parent(lines: &[Line], acls: &Acls, draft: &mut Draft) {
    for line in lines::take(lines, &["cache_peer"]) {
        // The password is percent-encoded in both.
        let login = line
            .option(&["login"])
            .filter(|login| login.contains(':') && !login.starts_with('*'));
        let parent = format!(
            "http://{}{}:{}",
            login.map_or_else(String::new, |it| format!("{it}@")),
            line.word(0),
            line.word(2)
        );
        let has = |options: &[&str]| {
            line.words
                .iter()
                .any(|word| options.contains(&word.as_str()))
        };
        match line.word(1) {
            _ if has(&["originserver", "ssl", "tls"]) => {
                draft.lose(line, "a parent is a proxy that speaks plain HTTP")
            }
            "parent" if draft.has("upstream.parent") => draft.lose(line, "there is one parent"),
            "parent" if parent.parse::<Parent>().is_ok() => {
                draft.set("upstream.parent", parent, line);
                if login.is_none() && line.option(&["login"]).is_some() {
                    draft.lose(
                        line,
                        "the parent is kept, but no client's login is passed on to it",
                    );
                }
            }
            "parent" => draft.lose(line, "it names no host and port"),
            _ => draft.lose(line, "nodes share a cache through shared.url"),
        }
    }
    carry_allowed(
        &lines::take(lines, &["always_direct"]),
        "hosts",
        "upstream.parent_bypass",
        acls,
        draft,
    );
    for line in lines::take(lines, &["prefer_direct", "nonhierarchical_direct"]) {
        draft.note(
            Gravity::Needless,
            line,
            "all goes through a parent, but for upstream.parent_bypass",
        );
    }
}

/// For a list whose lines allow by one kind of condition.
fn carry_allowed(list: &[&Line], kind: &str, key: &'static str, acls: &Acls, draft: &mut Draft) {
    let mut values = Vec::new();
    for (index, line) in list.iter().enumerate() {
        match (line.word(0), acls.values(line.rest(1), kind)) {
            ("allow", Some(more)) => {
                values.extend(more);
                draft.set(key, values.clone(), line);
            }
            ("deny", _) if index + 1 == list.len() => {}
            // What follows a denial would lose its exception.
            _ => {
                return list[index..]
                    .iter()
                    .for_each(|line| draft.lose(line, format!("{key} is a plain list of {kind}")));
            }
        }
    }
}

fn carry_log(lines: &[Line], acls: &Acls, draft: &mut Draft) {
    let mut excluded = Vec::new();
    for line in lines::take(lines, &["access_log", "cache_access_log"]) {
        match (line.word(0), acls.values(line.rest(1), "clients")) {
            ("none", _) if line.rest(1).is_empty() => draft.set("log.output", "none", line),
            ("none", Some(clients)) => {
                excluded.extend(clients);
                draft.set("log.exclude", excluded.clone(), line);
            }
            ("none", None) => draft.lose(line, "only whole clients can be left out of the log"),
            _ => draft.lose(
                line,
                "the log is access.log in the data directory, in Squid's native format",
            ),
        }
    }
}

fn text(path: &Path) -> Value {
    path.to_string_lossy().into_owned().into()
}

fn number(line: &Line) -> Option<Value> {
    line.word(0).parse::<u32>().ok().map(Value::from)
}

fn switch(line: &Line) -> Option<Value> {
    Some(matches!(line.word(0), "on" | "enable").into())
}

/// Its number, and its unit in lower case.
fn amount(line: &Line) -> Option<(f64, String)> {
    let written = line.words.concat().to_ascii_lowercase();
    let (number, unit) = written.split_at(
        written
            .find(|c: char| c.is_ascii_alphabetic())
            .unwrap_or(written.len()),
    );
    Some((
        number.parse().ok().filter(|it| (0.0..1e9).contains(it))?,
        unit.to_owned(),
    ))
}

fn size(line: &Line) -> Option<Value> {
    let (number, unit) = amount(line)?;
    let power = ["bytes", "kb", "mb", "gb"]
        .iter()
        .position(|known| *known == unit || unit.is_empty())?;
    Some(
        Size((number * 1024_f64.powi(power as i32)) as u64)
            .to_string()
            .into(),
    )
}

fn time(line: &Line) -> Option<Value> {
    let (number, unit) = amount(line)?;
    let seconds = match unit.trim_end_matches('s') {
        "second" => 1.0,
        "minute" => 60.0,
        "hour" => 3600.0,
        "day" => 86_400.0,
        "week" => 7.0 * 86_400.0,
        _ => return None,
    };
    Some(
        Span::seconds((number * seconds).ceil() as u64)
            .to_string()
            .into(),
    )
}

/// The system's own is read anyway.
fn hosts(line: &Line) -> Option<Value> {
    let mut by_name = Table::new();
    if matches!(line.word(0), "none" | "/etc/hosts") {
        return Some(by_name.into());
    }
    for entry in read_text(&line.path(line.word(0))).ok()?.lines() {
        let mut words = entry.split('#').next()?.split_whitespace();
        let Some(address) = words.next().and_then(|word| word.parse::<IpAddr>().ok()) else {
            continue;
        };
        for name in words {
            let addresses = by_name
                .entry(name.to_ascii_lowercase())
                .or_insert(Value::Array(Vec::new()));
            addresses.as_array_mut()?.push(address.to_string().into());
        }
    }
    Some(by_name.into())
}
