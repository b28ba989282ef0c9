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
const DEEPEST_NESTING: usize = 16;
/// Squid reads each of these as every address, those of IPv6 too.
const EVERY_ADDRESS: [&str; 6] = [
    "all",
    "0/0",
    "0.0.0.0/0",
    "0.0.0.0/0.0.0.0",
    "0.0.0.0-255.255.255.255",
    "0.0.0.0-0.0.0.0/0",
];

/// The error says why it cannot be expressed.
pub type Expressed = Result<Table, String>;

/// By name in lower case, as Squid compares them.
pub struct Acls {
    by_name: HashMap<String, Expressed>,
    /// `None` unless the passwords have been carried over.
    users: Option<Vec<String>>,
    keeps_case: bool,
}

/// The lines of the ACLs that have not been defined yet, by name.
type Undefined<'a> = HashMap<String, Vec<&'a Line>>;

impl Acls {
    pub fn read(lines: &[Line], users: Option<Vec<String>>) -> Self {
        let built_in =
            BUILT_IN.map(|(name, text)| (name.to_owned(), text.parse().map_err(|_| String::new())));
        let mut acls = Self {
            by_name: built_in.into(),
            users,
            keeps_case: keeps_case(lines),
        };
        let definitions = lines::take(lines, &["acl"]);
        let mut undefined = Undefined::new();
        for &line in &definitions {
            let name = line.word(0).to_ascii_lowercase();
            undefined.entry(name).or_default().push(line);
        }
        for line in definitions {
            acls.define(line.word(0), &mut undefined, 0);
        }
        acls
    }

    /// From all of its lines, and after its members: a later line may still add to one of those.
    fn define(&mut self, name: &str, undefined: &mut Undefined, depth: usize) {
        let key = name.to_ascii_lowercase();
        let Some(lines) = undefined.remove(&key) else {
            return;
        };
        let circular = format!("the ACL {name} is nested too deeply, perhaps in itself");
        let mut whole = self.by_name.insert(key.clone(), Err(circular));
        if depth > DEEPEST_NESTING {
            return;
        }
        for line in lines {
            if matches!(line.word(1), "any-of" | "all-of") {
                for member in line.rest(2) {
                    self.define(member.trim_start_matches('!'), undefined, depth + 1);
                }
            }
            let own = self
                .express(line)
                .map_err(|why| format!("the ACL {name} ({}) {why}", line.place()));
            whole = Some(match whole {
                Some(earlier) => earlier.and_then(|earlier| Ok(either(earlier, own?))),
                None => own,
            });
        }
        self.by_name.extend(whole.map(|whole| (key, whole)));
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
        let is_every_address = |value: &String| EVERY_ADDRESS.contains(&value.as_str());
        let condition = match line.word(1) {
            "src" | "dst" if values_of(line)?.iter().any(is_every_address) => Table::new(),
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

    /// Our rules compare names exactly, so where Squid does not, each spelling that has an account
    /// is listed.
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
                name if ignores_case || !self.keeps_case && !name.contains(char::is_uppercase) => {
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

/// Otherwise Squid puts a user's name in lower case before anything else.
pub fn keeps_case(lines: &[Line]) -> bool {
    let is_set = |line: &Line| line.name == "auth_param" && line.rest(1) == ["casesensitive", "on"];
    lines.iter().any(is_set)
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
    has_key(condition, &|key, _| key == "users")
}

pub fn goes_by_hosts(condition: &Table) -> bool {
    has_key(condition, &|key, _| key.starts_with("host"))
}

/// Whether it can be judged only on the requests inside a tunnel.
pub fn goes_by_requests(condition: &Table) -> bool {
    let connect = Value::from(vec!["CONNECT"]);
    has_key(condition, &|key, values| match key {
        "url_regex" | "path_regex" => true,
        "methods" => *values != connect,
        _ => false,
    })
}

/// At any depth.
fn has_key(condition: &Table, is_wanted: &dyn Fn(&str, &Value) -> bool) -> bool {
    let has = |inner| has_key(inner, is_wanted);
    condition.iter().any(|(key, value)| match value {
        _ if is_wanted(key, value) => true,
        Value::Table(inner) => has(inner),
        Value::Array(items) => items.iter().filter_map(Value::as_table).any(has),
        _ => false,
    })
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
        "ipv4" => "0.0.0.0/0",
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
