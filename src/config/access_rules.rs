//! An ordered access rule as the config states it. docs/access.md explains each key.

use std::collections::BTreeMap;
use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use regex::bytes::{RegexSet, RegexSetBuilder};
use serde::{Deserialize, Serialize};

use super::values::{Network, Ports};
use crate::base::bit_rate::BitRate;
use crate::base::host_set::HostList;
use crate::base::hours::WeekHours;
use crate::base::units::{Size, written_as_text};

/// Of `not`, `all` and `any` within each other.
const DEEPEST: usize = 16;

pub type Groups = BTreeMap<String, Vec<Member>>;

/// One `[[access.rules]]` table, or the conditions within one. All that it states must hold, and a
/// list holds if any of its items does.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AccessRule {
    pub name: Option<String>,
    pub action: Option<Action>,

    pub rate: Option<BitRate>,
    pub daily_quota: Option<Size>,
    pub monthly_quota: Option<Size>,
    pub per: Option<Per>,

    pub clients: Option<Vec<Network>>,
    pub users: Option<Vec<String>>,
    pub groups: Option<Vec<String>>,
    pub hosts: Option<HostList>,
    /// Files in which a name covers all below it.
    pub lists: Option<Vec<PathBuf>>,
    /// Files as Squid reads them, in which it does so only after a dot.
    pub host_files: Option<Vec<PathBuf>>,
    pub host_regex: Option<Patterns>,
    pub url_regex: Option<Patterns>,
    pub path_regex: Option<Patterns>,
    pub methods: Option<Vec<String>>,
    pub ports: Option<Vec<Ports>>,
    pub destinations: Option<Vec<Network>>,
    pub times: Option<Vec<WeekHours>>,

    /// None of its conditions may hold.
    pub not: Option<Box<Self>>,
    pub all: Option<Vec<Self>>,
    pub any: Option<Vec<Self>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Action {
    Allow,
    Deny,
    /// Denies with a 407, so that somebody else can sign in.
    AskPassword,
}

/// Who shares one rate or quota.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Per {
    #[default]
    Client,
    /// A request without one counts for its client.
    User,
    Rule,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Member {
    Clients(Network),
    User(String),
}

/// Regular expressions, whose time is linear in what they search.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(try_from = "Vec<String>", into = "Vec<String>")]
pub struct Patterns(RegexSet);

impl AccessRule {
    pub fn has_limits(&self) -> bool {
        self.rate.is_some() || self.daily_quota.is_some() || self.monthly_quota.is_some()
    }

    /// Itself, and all the conditions within it.
    pub fn nested(&self) -> Vec<&Self> {
        let within = self.within().flat_map(Self::nested);
        [self].into_iter().chain(within).collect()
    }

    fn within(&self) -> impl Iterator<Item = &Self> {
        let listed = self.all.iter().chain(&self.any).flatten();
        self.not.as_deref().into_iter().chain(listed)
    }

    fn depth(&self) -> usize {
        self.within()
            .map(|inner| 1 + inner.depth())
            .max()
            .unwrap_or(0)
    }

    /// The error is a message for the operator.
    pub fn check(&self, groups: &Groups, has_passwords: bool) -> Result<(), String> {
        let nested = self.nested();
        let is_more_than_conditions = |it: &&Self| {
            it.name.is_some() || it.action.is_some() || it.per.is_some() || it.has_limits()
        };
        let mut named = nested.iter().flat_map(|it| it.groups.iter().flatten());
        if let Some(unknown) = named.clone().find(|&name| !groups.contains_key(name)) {
            return Err(format!("access.groups has no group called {unknown:?}"));
        }
        let is_user = |member: &Member| matches!(member, Member::User(_));
        let needs_passwords = self.action == Some(Action::AskPassword)
            || self.per == Some(Per::User)
            || nested.iter().any(|it| it.users.is_some())
            || named.any(|name| groups[name].iter().any(is_user));
        let problem = match self.action {
            None if !self.has_limits() => {
                "this rule does nothing: give it action = \"allow\" or \"deny\", a rate or a quota"
            }
            Some(Action::Deny | Action::AskPassword) if self.has_limits() => {
                "a rule that denies has no use for a rate or a quota"
            }
            _ if self.per.is_some() && !self.has_limits() => "per needs a rate or a quota",
            _ if nested[1..].iter().any(is_more_than_conditions) => {
                "not, all and any hold only conditions"
            }
            _ if self.depth() > DEEPEST => "not, all and any are nested too deeply",
            _ if needs_passwords && !has_passwords => {
                "it goes by users, and so needs access.password_file"
            }
            _ => return Ok(()),
        };
        Err(problem.to_owned())
    }
}

impl FromStr for Member {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // A slip in a network must not pass for a user's name, which can hold no colon.
        let is_numbers =
            text.contains('.') && text.bytes().all(|byte| b"0123456789./- ".contains(&byte));
        if is_numbers || text.contains(':') {
            text.parse().map(Self::Clients)
        } else {
            Ok(Self::User(text.to_owned()))
        }
    }
}

impl fmt::Display for Member {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Clients(network) => network.fmt(out),
            Self::User(name) => name.fmt(out),
        }
    }
}

written_as_text!(Member);

impl Patterns {
    pub fn is_match(&self, text: &[u8]) -> bool {
        self.0.is_match(text)
    }
}

impl TryFrom<Vec<String>> for Patterns {
    type Error = String;

    fn try_from(patterns: Vec<String>) -> Result<Self, String> {
        // A decoded URL may hold any bytes, and none of them must hide it from a dot.
        let set = RegexSetBuilder::new(patterns)
            .unicode(false)
            .dot_matches_new_line(true)
            .size_limit(64 << 20)
            .build();
        set.map(Self).map_err(|error| error.to_string())
    }
}

impl From<Patterns> for Vec<String> {
    fn from(patterns: Patterns) -> Self {
        patterns.0.patterns().to_vec()
    }
}

impl PartialEq for Patterns {
    fn eq(&self, other: &Self) -> bool {
        self.0.patterns() == other.0.patterns()
    }
}
