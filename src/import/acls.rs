//! Squid's ACLs, as the conditions of our ordered rules.

use std::collections::{BTreeSet, HashMap};
use std::path::Path;

use toml::{Table, Value};

use super::lines::{self, Line};
use super::posix;
use crate::base::hours::WeekHours;
use crate::base::pattern::HostPattern;
use crate::config::read_text;
use crate::config::values::{Network, Ports};

const BUILT_IN: [(&str, &str); 6] = [
    ("all", ""),
    ("localhost", "clients = ['127.0.0.1', '::1']"),
    (
        "to_localhost",
        "destinations = ['127.0.0.0/8', '0.0.0.0', '::1', '::']",
    ),
    (
        "to_linklocal",
        "destinations = ['169.254.0.0/16', 'fe80::/10']",
    ),
    ("connect", "methods = ['CONNECT']"),
    (
        "manager",
        "url_regex = ['^https?://[^/]+/squid-internal-mgr/']",
    ),
];
/// An ACL of ACLs may double in size with each level.
const LARGEST_CONDITION: usize = 4 << 20;

/// The error says why it cannot be expressed.
pub type Expressed = Result<Table, String>;

/// By name in lower case, as Squid compares them.
pub struct Acls {
    by_name: HashMap<String, Expressed>,
    /// `None` unless the passwords have been carried over.
    users: Option<Vec<String>>,
}

impl Acls {
    pub fn read(lines: &[Line], users: Option<Vec<String>>) -> Self {
        let built_in =
            BUILT_IN.map(|(name, text)| (name.to_owned(), text.parse().map_err(|_| String::new())));
        let mut acls = Self {
            by_name: built_in.into(),
            users,
        };
        for line in lines::take(lines, &["acl"]) {
            let name = line.word(0).to_ascii_lowercase();
            let own = acls
                .express(line)
                .map_err(|why| format!("the ACL {} ({}) {why}", line.word(0), line.place()));
            let whole = match acls.by_name.remove(&name) {
                Some(earlier) => earlier.and_then(|earlier| Ok(either(earlier, own?))),
                None => own,
            };
            acls.by_name.insert(name, whole);
        }
        acls
    }

    /// `word` is a name, which may follow a `!`.
    pub fn get(&self, word: &str) -> Expressed {
        let name = word.trim_start_matches('!');
        let known = self.by_name.get(&name.to_ascii_lowercase());
        let condition = known
            .ok_or_else(|| format!("there is no ACL called {name}"))?
            .clone()?;
        Ok(if word.starts_with('!') {
            negated(condition)
        } else {
            condition
        })
    }

    pub fn all_of(&self, words: &[String]) -> Expressed {
        Ok(all(words
            .iter()
            .map(|word| self.get(word))
            .collect::<Result<_, _>>()?))
    }

    /// The values of ACLs that go by `key` alone. A file of hosts is read for them.
    pub fn values(&self, words: &[String], key: &str) -> Option<Vec<Value>> {
        fn gather(condition: &Table, key: &str) -> Option<Vec<Value>> {
            let (own, values) = condition.iter().next().filter(|_| condition.len() == 1)?;
            let values = values.as_array()?.iter();
            let each = values.map(|value| match own.as_str() {
                _ if own == key => Some(vec![value.clone()]),
                "any" => gather(value.as_table()?, key),
                "host_files" if key == "hosts" => {
                    let names = entries_in(Path::new(value.as_str()?)).ok()?;
                    names
                        .iter()
                        .map(|name| host(name).ok().map(Value::from))
                        .collect()
                }
                _ => None,
            });
            Some(each.collect::<Option<Vec<_>>>()?.concat())
        }
        gather(&self.all_of(words).ok()?, key)
    }

    fn express(&self, line: &Line) -> Expressed {
        let is_flag = |word: &&String| {
            matches!(word.as_str(), "-n" | "--" | "-i" | "+i") || word.starts_with("--")
        };
        let (files, plain): (Vec<_>, Vec<_>) = line
            .rest(2)
            .iter()
            .filter(|word| !is_flag(word))
            .partition(|word| is_file(word));
        let each = |convert: fn(&str) -> Result<String, String>| -> Result<Vec<String>, String> {
            let values = values_of(line)?;
            values
                .iter()
                .filter(|word| !is_flag(word))
                .map(|value| convert(value))
                .collect()
        };
        let condition = match line.word(1) {
            "src" | "dst" if plain.iter().any(|word| *word == "all") => Table::new(),
            "src" => on("clients", each(network)?),
            "dst" => on("destinations", each(network)?),
            "dstdomain" | "ssl::server_name" => {
                let paths: Vec<_> = files.iter().map(|file| line.path(file)).collect();
                if let Some(missing) = paths.iter().find(|path| !path.is_file()) {
                    return Err(format!("names {}, which is not there", missing.display()));
                }
                let in_files = on(
                    "host_files",
                    paths
                        .iter()
                        .map(|path| path.to_string_lossy().into_owned())
                        .collect(),
                );
                let names = on(
                    "hosts",
                    plain
                        .iter()
                        .map(|name| host(name))
                        .collect::<Result<_, _>>()?,
                );
                match (files.is_empty(), plain.is_empty()) {
                    (true, _) => names,
                    (false, true) => in_files,
                    (false, false) => either(names, in_files),
                }
            }
            "dstdom_regex" | "ssl::server_name_regex" => on("host_regex", expressions(line)?),
            "url_regex" => on("url_regex", expressions(line)?),
            "urlpath_regex" => on("path_regex", expressions(line)?),
            "proto" => on(
                "url_regex",
                each(|scheme| Ok(format!("(?i)^{}://", regex::escape(scheme))))?,
            ),
            "port" => on(
                "ports",
                each(|ports| Ok(ports.parse::<Ports>().map_err(has)?.to_string()))?,
            ),
            "method" => on("methods", each(|method| Ok(method.to_ascii_uppercase()))?),
            "time" => on("times", times(&values_of(line)?)?),
            "proxy_auth" => on("users", self.users_in(line)?),
            "any-of" => on(
                "any",
                plain
                    .iter()
                    .map(|word| self.get(word))
                    .collect::<Result<_, _>>()?,
            ),
            "all-of" => self.all_of(line.rest(2))?,
            kind => {
                return Err(format!(
                    "is of the type {kind}, which forecache cannot judge"
                ));
            }
        };
        if condition.to_string().len() > LARGEST_CONDITION {
            return Err("is too large".to_owned());
        }
        Ok(condition)
    }

    /// Our rules compare names exactly, so after `-i` each spelling that has an account is listed.
    fn users_in(&self, line: &Line) -> Result<Vec<String>, String> {
        let accounts = self
            .users
            .as_ref()
            .ok_or("goes by users who sign in otherwise than by an htpasswd file")?;
        let mut ignores_case = false;
        let mut names = BTreeSet::new();
        for value in values_of(line)? {
            match value.as_str() {
                "-i" | "+i" => ignores_case = value == "-i",
                "--" => {}
                "REQUIRED" => _ = names.insert("*".to_owned()),
                "*" => return Err(has("a star would stand for every user".to_owned())),
                name if ignores_case => {
                    names.extend(
                        accounts
                            .iter()
                            .filter(|it| it.eq_ignore_ascii_case(name))
                            .cloned(),
                    );
                    names.insert(name.to_ascii_lowercase());
                }
                _ => _ = names.insert(value),
            }
        }
        Ok(names.into_iter().collect())
    }
}

pub fn on<T: Into<Value>>(key: &str, values: Vec<T>) -> Table {
    Table::from_iter([(key.to_owned(), values.into())])
}

/// An empty table always holds.
pub fn all(mut conditions: Vec<Table>) -> Table {
    conditions.retain(|condition| !condition.is_empty());
    // Where Squid comes to a user decides whom it asks for a password, and only `all` keeps that
    // order.
    let last_on_users = conditions.iter().position(goes_by_users);
    let is_order_kept = last_on_users.is_none_or(|position| position + 1 == conditions.len());
    let merged: Table = conditions.iter().flat_map(Table::clone).collect();
    let is_distinct = merged.len() == conditions.iter().map(Table::len).sum::<usize>();
    if is_distinct && is_order_kept {
        merged
    } else {
        on("all", conditions)
    }
}

pub fn negated(condition: Table) -> Table {
    // `not` negates each of its keys by itself.
    let single = if condition.len() == 1 {
        condition
    } else {
        on("all", vec![condition])
    };
    Table::from_iter([("not".to_owned(), single.into())])
}

pub fn goes_by_users(condition: &Table) -> bool {
    let within = |value: &Value| match value {
        Value::Table(inner) => goes_by_users(inner),
        Value::Array(items) => items.iter().filter_map(Value::as_table).any(goes_by_users),
        _ => false,
    };
    condition.contains_key("users") || condition.values().any(within)
}

fn either(mut one: Table, other: Table) -> Table {
    if one.is_empty() || other.is_empty() {
        return Table::new();
    }
    if one.len() == 1
        && other.len() == 1
        && let Some((key, Value::Array(more))) =
            other.iter().next().filter(|(key, _)| *key != "all")
        && let Some(Value::Array(values)) = one.get_mut(key)
    {
        values.extend(more.iter().cloned());
        return one;
    }
    // Kept flat, as an ACL may have any number of lines.
    if one.len() == 1 && one.contains_key("any") {
        return either(one, on("any", vec![other]));
    }
    on("any", vec![one, other])
}

fn is_file(word: &str) -> bool {
    word.starts_with(['"', '\''])
}

/// Those in its files too.
fn values_of(line: &Line) -> Result<Vec<String>, String> {
    let each = line.rest(2).iter().map(|word| match is_file(word) {
        true => entries_in(&line.path(word)),
        false => Ok(vec![word.clone()]),
    });
    Ok(each.collect::<Result<Vec<_>, _>>()?.concat())
}

fn entries_in(file: &Path) -> Result<Vec<String>, String> {
    let text =
        read_text(file).map_err(|error| format!("has a file that is of no use: {error:#}"))?;
    // As in Squid, a line is one entry, up to a word that starts a comment.
    let entry = |line: &str| {
        let words = line
            .split_inclusive(char::is_whitespace)
            .take_while(|word| !word.starts_with('#'));
        words.collect::<String>().trim().to_owned()
    };
    Ok(text
        .lines()
        .map(entry)
        .filter(|entry| !entry.is_empty())
        .collect())
}

fn has(problem: String) -> String {
    format!("has a value that cannot be used: {problem}")
}

fn network(text: &str) -> Result<String, String> {
    let text = match text {
        "ipv4" | "0/0" | "0.0.0.0/0.0.0.0" => "0.0.0.0/0",
        "ipv6" => "::/0",
        other => other,
    };
    Ok(text.parse::<Network>().map_err(has)?.to_string())
}

fn host(name: &str) -> Result<String, String> {
    // To Squid a star is a character like any other.
    if name.contains('*') {
        return Err(has(format!(
            "{name:?} matches nothing in Squid, and would here"
        )));
    }
    Ok(HostPattern::try_from(name.to_owned()).map_err(has)?.into())
}

fn expressions(line: &Line) -> Result<Vec<String>, String> {
    let mut ignores_case = false;
    let mut found = Vec::new();
    for value in values_of(line)? {
        match value.as_str() {
            "-i" | "+i" => ignores_case = value == "-i",
            "-n" | "--" => {}
            posix => found.push(posix::translate(posix, ignores_case).map_err(has)?),
        }
    }
    Ok(found)
}

/// Squid's last minute is included, and ours is not.
fn times(words: &[String]) -> Result<Vec<String>, String> {
    let mut found = Vec::new();
    let mut days = Vec::new();
    for word in words {
        let unclear = || has(format!("{word:?} is neither days nor hours"));
        let Some((start, end)) = word.split_once('-') else {
            for letter in word.chars() {
                let index = "SMTWHFAD".find(letter).ok_or_else(unclear)?;
                days.push(["Sun", "Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Mon-Fri"][index]);
            }
            continue;
        };
        let (start, last) = minute(start)
            .zip(minute(end))
            .filter(|(start, last)| start <= last)
            .ok_or_else(unclear)?;
        let [start, end] =
            [start, (last + 1).min(24 * 60)].map(|it| format!("{:02}:{:02}", it / 60, it % 60));
        found.push(
            format!("{} {start}-{end}", std::mem::take(&mut days).join(","))
                .trim()
                .to_owned(),
        );
    }
    found.extend((!days.is_empty()).then(|| days.join(",")));
    found
        .iter()
        .try_for_each(|text| text.parse::<WeekHours>().map(drop))
        .map_err(has)?;
    Ok(found)
}

fn minute(time: &str) -> Option<u32> {
    let (hour, minute) = time.split_once(':')?;
    Some(u32::from(hour.parse::<u8>().ok()?) * 60 + u32::from(minute.parse::<u8>().ok()?))
}
