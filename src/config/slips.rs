//! Settings that are valid, and are unlikely to be what their writer meant.

use std::net::{IpAddr, SocketAddr};

use toml::{Table, Value};

use super::root::Config;
use super::sections::AskPassword;
use crate::base::units::Size;

const FILE_ENDINGS: [&str; 9] = [
    ".txt", ".acl", ".list", ".lst", ".conf", ".csv", ".gz", ".hosts", ".squid",
];

/// `written` is what `config` was read from, and `defaults` tells which settings are sizes.
pub fn warnings(config: &Config, written: &Table, defaults: &serde_json::Value) -> Vec<String> {
    let mut found = Vec::new();
    for (section, settings) in written {
        for (key, value) in settings.as_table().into_iter().flatten() {
            let default = defaults[section][key].as_str().unwrap_or_default();
            // The example file states limits.url in bytes.
            if default.ends_with("iB") && default.parse::<Size>().is_ok() {
                found.extend(bare_size(&format!("{section}.{key}"), value));
            }
        }
    }
    let rules = written
        .get("access")
        .and_then(|access| access.get("rules")?.as_array());
    for (index, rule) in rules.into_iter().flatten().enumerate() {
        for key in ["daily_quota", "monthly_quota"] {
            found.extend(
                rule.get(key)
                    .and_then(|value| bare_size(&format!("access.rules[{index}].{key}"), value)),
            );
        }
    }

    let access = &config.access;
    let of_rules = access
        .rules
        .iter()
        .flat_map(|rule| rule.nested())
        .filter_map(|it| it.hosts.as_ref());
    let lists = [
        ("access.deny_hosts", "access.deny_lists", &access.deny_hosts),
        (
            "access.allow_hosts",
            "access.allow_lists",
            &access.allow_hosts,
        ),
    ];
    for (key, cure, hosts) in lists
        .into_iter()
        .chain(of_rules.map(|hosts| ("a rule's hosts", "its lists", hosts)))
    {
        let names = hosts.iter().map(|pattern| pattern.as_str());
        for name in names
            .filter(|name| FILE_ENDINGS.iter().any(|ending| name.ends_with(ending)))
            .take(3)
        {
            found.push(format!(
                "{key} takes {name:?} for a host; if it is a file, move it to {cure}"
            ));
        }
    }

    if config.server.transparent.is_some()
        && access.password_file.is_some()
        && access.ask_password == AskPassword::Always
    {
        found.push(
            "a client of server.transparent cannot give a password, so all are refused; set \
             access.ask_password = \"by-rules\", and allow them by a rule"
                .to_owned(),
        );
    }
    found.extend(shared_ports(config));
    found
}

/// No error, as a flag of `serve` may yet move one of the two.
fn shared_ports(config: &Config) -> Vec<String> {
    let mut listeners = vec![
        ("admin.listen", config.admin.listen),
        ("server.listen", config.server.listen),
    ];
    listeners.extend(
        config
            .server
            .transparent
            .map(|it| ("server.transparent", it)),
    );
    let mut found = Vec::new();
    for (index, &(key, address)) in listeners.iter().enumerate() {
        for &(other, taken) in &listeners[..index] {
            if is_same_port(address, taken) {
                let port = address.port();
                found.push(format!(
                    "{key} and {other} both have port {port}; move one of them"
                ));
            }
        }
    }
    found
}

/// `[::]` takes the port for IPv4 too.
fn is_same_port(one: SocketAddr, other: SocketAddr) -> bool {
    let covers = |wide: IpAddr, narrow: IpAddr| {
        wide == narrow || wide.is_unspecified() && (wide.is_ipv6() || narrow.is_ipv4())
    };
    one.port() != 0
        && one.port() == other.port()
        && (covers(one.ip(), other.ip()) || covers(other.ip(), one.ip()))
}

fn bare_size(key: &str, value: &Value) -> Option<String> {
    let number = value
        .as_integer()
        .or_else(|| value.as_str()?.trim().parse().ok());
    let number = number.filter(|&number| number > 0)?;
    Some(format!(
        "{key} = {number} has no unit, and so means bytes; write \"{number}MiB\" for Squid's MB, or \"{number}B\""
    ))
}
