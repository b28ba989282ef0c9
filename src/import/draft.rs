//! The config that is being made, and the lines that it lacks.

use std::fmt;

use indexmap::IndexMap;
use toml::{Table, Value};

use super::lines::Line;

/// They tune Squid's own workings, which have no counterpart here.
const NEEDLESS: &str = "cache_effective_group cache_effective_user cache_log cache_mgr cache_store_log cache_swap_high \
    cache_swap_log cache_swap_low cachemgr_passwd client_db coredump_dir debug_options dns_v4_first error_default_language \
    error_directory fqdncache_size ftp_passive ftp_user half_closed_clients hierarchy_stoplist htcp_access htcp_port \
    httpd_suppress_version_string icon_directory icp_access icp_port ipcache_high ipcache_low ipcache_size \
    max_filedescriptors maximum_object_size maximum_object_size_in_memory memory_pools memory_replacement_policy \
    minimum_object_size netdb_filename pid_filename pinger_enable range_offset_limit read_ahead_gap sslcrtd_children \
    sslcrtd_program udp_incoming_address udp_outgoing_address workers";

#[derive(Default)]
pub struct Draft {
    /// By section and key.
    settings: IndexMap<&'static str, IndexMap<&'static str, Commented<Value>>>,
    access_rules: Vec<Commented<Table>>,
    cache_rules: Vec<Commented<Table>>,
    pub losses: Vec<Loss>,
}

struct Commented<T> {
    comment: String,
    value: T,
}

pub struct Loss {
    pub gravity: Gravity,
    line: String,
    why: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Gravity {
    /// It restricted access, and a rule that denies stands in for it.
    Access,
    Setting,
    Needless,
}

impl Gravity {
    pub fn heading(self) -> &'static str {
        match self {
            Self::Access => {
                "These restrict access and cannot be expressed, so a rule that denies stands in for each"
            }
            Self::Setting => "Not carried over",
            Self::Needless => "Not needed",
        }
    }
}

impl fmt::Display for Loss {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&one_line(&format!("{}: {}", self.line, self.why)))
    }
}

impl Draft {
    /// `name` is a section and a key. The last to set one wins, as in Squid.
    pub fn set(&mut self, name: &'static str, value: impl Into<Value>, comment: impl ToString) {
        let (section, key) = name.split_once('.').unwrap_or_default();
        let (value, comment) = (value.into(), comment.to_string());
        self.settings
            .entry(section)
            .or_default()
            .insert(key, Commented { comment, value });
    }

    pub fn has(&self, name: &str) -> bool {
        let (section, key) = name.split_once('.').unwrap_or_default();
        self.settings
            .get(section)
            .is_some_and(|keys| keys.contains_key(key))
    }

    pub fn add_access_rule(&mut self, value: Table, comment: impl ToString) {
        let comment = comment.to_string();
        self.access_rules.push(Commented { comment, value });
    }

    pub fn add_cache_rule(&mut self, value: Table, comment: impl ToString) {
        let comment = comment.to_string();
        self.cache_rules.push(Commented { comment, value });
    }

    pub fn lose(&mut self, line: &Line, why: impl ToString) {
        self.note(Gravity::Setting, line, why);
    }

    pub fn note(&mut self, gravity: Gravity, line: &Line, why: impl ToString) {
        let (line, why) = (line.to_string(), why.to_string());
        self.losses.push(Loss { gravity, line, why });
    }

    pub(super) fn leave_the_rest(&mut self, lines: &[Line]) {
        for line in lines.iter().filter(|line| !line.is_taken()) {
            match line.name.as_str() {
                name if NEEDLESS.split_whitespace().any(|it| it == name) => {
                    self.note(Gravity::Needless, line, "it tunes Squid's own workings")
                }
                "deny_info" => self.lose(line, "name a page of your own in access.block_page"),
                "dns_nameservers" => self.lose(line, "the system's resolver is used"),
                "store_id_program" => self.lose(
                    line,
                    "download services, or a rule's mirrors and ignore_query, do its work",
                ),
                _ => self.lose(line, "forecache has no such setting"),
            }
        }
        self.losses.sort_by_key(|loss| loss.gravity);
    }
}

impl fmt::Display for Draft {
    /// As TOML.
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            out,
            "# Made by forecache import. Each setting follows the line of Squid's that it comes from."
        )?;
        for losses in self
            .losses
            .chunk_by(|one, other| one.gravity == other.gravity)
        {
            writeln!(out, "#\n# {}:", losses[0].gravity.heading())?;
            losses
                .iter()
                .try_for_each(|loss| writeln!(out, "#   {loss}"))?;
        }
        for (section, keys) in &self.settings {
            writeln!(out, "\n[{section}]")?;
            for (key, Commented { comment, value }) in keys {
                if !comment.is_empty() {
                    writeln!(out, "# {}", one_line(comment))?;
                }
                writeln!(out, "{key} = {}", written(value))?;
            }
        }
        for (name, rules) in [
            ("access.rules", &self.access_rules),
            ("rules", &self.cache_rules),
        ] {
            for Commented { comment, value } in rules {
                writeln!(out, "\n# {}\n[[{name}]]", one_line(comment))?;
                let (first, others): (Vec<_>, Vec<_>) = value
                    .iter()
                    .partition(|(key, _)| matches!(key.as_str(), "action" | "name"));
                for (key, value) in first.into_iter().chain(others) {
                    writeln!(out, "{key} = {}", written(value))?;
                }
            }
        }
        Ok(())
    }
}

/// A long list has an item on each line.
fn written(value: &Value) -> String {
    const LONGEST_LINE: usize = 100;
    let text = value.to_string();
    match value.as_array().filter(|_| text.len() > LONGEST_LINE) {
        Some(items) => format!(
            "[\n{}]",
            items
                .iter()
                .map(|item| format!("    {item},\n"))
                .collect::<String>()
        ),
        None => text,
    }
}

/// No text of squid.conf may end a comment, or reach a terminal as a command.
fn one_line(text: &str) -> String {
    text.replace(char::is_control, " ")
}
