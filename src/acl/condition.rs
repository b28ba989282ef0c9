//! The conditions of the ordered rules, and whether a request meets them. It reads no clock and
//! looks up no name: a condition that lacks a fact says so.

use std::borrow::Cow;
use std::net::IpAddr;
use std::sync::Arc;

use http::Method;
use percent_encoding::percent_decode_str;

use super::destination::leads_to;
use super::list_file::{Dialect, ListFile, ListFiles};
use super::principal::Principal;
use crate::base::clock::LocalTime;
use crate::base::host_set::HostList;
use crate::base::hours::WeekHours;
use crate::config::access_rules::{AccessRule, Groups, Member, Patterns};
use crate::config::values::{Network, Ports, any_contains};
use crate::semantics::url::Url;

/// What the rules judge.
#[derive(Clone, Copy)]
pub struct Facts<'a> {
    pub client: Principal,
    pub method: &'a Method,
    pub url: &'a Url,
    pub time: LocalTime,
    /// Those of the URL's host. `None` until they have been looked up.
    pub addresses: Option<&'a [IpAddr]>,
}

/// Without it, a condition cannot be judged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Missing {
    User,
    Addresses,
}

pub enum Condition {
    Clients(Vec<Network>),
    /// `*` is anyone who has signed in.
    Users(foldhash::HashSet<String>),
    Hosts(HostList),
    Lists(Vec<Arc<ListFile>>),
    HostRegex(Patterns),
    UrlRegex(Patterns),
    PathRegex(Patterns),
    Methods(Vec<String>),
    Ports(Vec<Ports>),
    Destinations(Vec<Network>),
    Times(Vec<WeekHours>),
    Not(Box<Self>),
    All(Vec<Self>),
    Any(Vec<Self>),
}

impl Condition {
    pub fn of(rule: &AccessRule, groups: &Groups, lists: &mut ListFiles) -> anyhow::Result<Self> {
        let mut each = Self::each_of(rule, groups, lists)?;
        // Nobody is asked for a password, and no name looked up, for a rule that fails anyway.
        each.sort_by_cached_key(|it| {
            (
                it.uses(Self::is_on_users),
                it.uses(Self::is_on_destinations),
            )
        });
        Ok(Self::All(each))
    }

    fn each_of(
        rule: &AccessRule,
        groups: &Groups,
        lists: &mut ListFiles,
    ) -> anyhow::Result<Vec<Self>> {
        let users = |names: &Vec<String>| Self::Users(names.iter().cloned().collect());
        let plain = [
            rule.clients.clone().map(Self::Clients),
            rule.methods.clone().map(Self::Methods),
            rule.ports.clone().map(Self::Ports),
            rule.times.clone().map(Self::Times),
            rule.hosts.clone().map(Self::Hosts),
            rule.host_regex.clone().map(Self::HostRegex),
            rule.url_regex.clone().map(Self::UrlRegex),
            rule.path_regex.clone().map(Self::PathRegex),
            rule.destinations.clone().map(Self::Destinations),
            rule.groups
                .as_ref()
                .map(|names| Self::of_groups(names, groups)),
            rule.users.as_ref().map(users),
        ];
        let mut each: Vec<_> = plain.into_iter().flatten().collect();
        for (paths, dialect) in [
            (&rule.lists, Dialect::Published),
            (&rule.host_files, Dialect::Squid),
        ] {
            if let Some(paths) = paths {
                each.push(Self::Lists(lists.open(paths, dialect)?));
            }
        }
        if let Some(not) = &rule.not {
            let negated = Self::each_of(not, groups, lists)?.into_iter();
            each.extend(negated.map(|condition| Self::Not(Box::new(condition))));
        }
        let mut in_order = |rules: &[AccessRule]| -> anyhow::Result<Vec<Self>> {
            rules
                .iter()
                .map(|rule| Self::of(rule, groups, lists))
                .collect()
        };
        each.extend(
            rule.all
                .as_deref()
                .map(&mut in_order)
                .transpose()?
                .map(Self::All),
        );
        each.extend(
            rule.any
                .as_deref()
                .map(&mut in_order)
                .transpose()?
                .map(Self::Any),
        );
        Ok(each)
    }

    fn of_groups(names: &[String], groups: &Groups) -> Self {
        let (mut networks, mut users) = (Vec::new(), foldhash::HashSet::default());
        for member in names.iter().filter_map(|name| groups.get(name)).flatten() {
            match member {
                Member::Clients(network) => networks.push(*network),
                Member::User(name) => _ = users.insert(name.clone()),
            }
        }
        match users.is_empty() {
            true => Self::Clients(networks),
            false => Self::Any(vec![Self::Clients(networks), Self::Users(users)]),
        }
    }

    /// Whether it, or any condition within it, is of this kind.
    pub fn uses(&self, is_of_kind: fn(&Self) -> bool) -> bool {
        match self {
            Self::Not(inner) => inner.uses(is_of_kind),
            Self::All(within) | Self::Any(within) => within.iter().any(|it| it.uses(is_of_kind)),
            _ => is_of_kind(self),
        }
    }

    fn is_on_users(&self) -> bool {
        matches!(self, Self::Users(_))
    }

    pub fn is_on_destinations(&self) -> bool {
        matches!(self, Self::Destinations(_))
    }

    /// It judges in order, and no further than it has to. Unless `needs_user`, a request without a
    /// user is simply none of those that are named.
    pub fn holds(&self, facts: &Facts, needs_user: bool) -> Result<bool, Missing> {
        let Facts {
            client,
            method,
            url,
            ..
        } = *facts;
        let is_tunnel = method == Method::CONNECT;
        Ok(match self {
            Self::Clients(networks) => any_contains(networks, client.address),
            Self::Users(names) => match client.user {
                Some(user) => names.contains("*") || names.contains(user.name()),
                None if needs_user => return Err(Missing::User),
                None => false,
            },
            Self::Hosts(hosts) => hosts.matches(url.host()),
            Self::Lists(lists) => lists.iter().any(|list| list.contains(url.host())),
            Self::HostRegex(patterns) => {
                patterns.is_match(url.host().trim_end_matches('.').as_bytes())
            }
            Self::UrlRegex(patterns) if is_tunnel => {
                patterns.is_match(url.endpoint().replace(".:", ":").as_bytes())
            }
            Self::UrlRegex(patterns) => patterns.is_match(&decoded(&without_final_dot(url))),
            Self::PathRegex(patterns) => {
                !is_tunnel && patterns.is_match(&decoded(url.path_and_query()))
            }
            Self::Methods(names) => names
                .iter()
                .any(|name| name.eq_ignore_ascii_case(method.as_str())),
            Self::Ports(ranges) => ranges.iter().any(|ports| ports.contains(url.port())),
            Self::Destinations(networks) => {
                let addresses = facts.addresses.ok_or(Missing::Addresses)?.iter();
                addresses
                    .flat_map(|&it| [it, leads_to(it)])
                    .any(|address| any_contains(networks, address))
            }
            Self::Times(times) => times.iter().any(|hours| hours.contains(facts.time.0)),
            Self::Not(inner) => !inner.holds(facts, needs_user)?,
            Self::All(within) => Self::first_that_is(false, within, facts, needs_user)?.is_none(),
            Self::Any(within) => Self::first_that_is(true, within, facts, needs_user)?.is_some(),
        })
    }

    /// Whether it holds for the requests inside a tunnel to `facts.url`. `None` if that depends on
    /// the request, or on a fact that is missing.
    pub fn holds_inside_tunnel(&self, facts: &Facts) -> Option<bool> {
        let is_connect = |name: &String| name.eq_ignore_ascii_case(Method::CONNECT.as_str());
        // One that is `decisive` settles it, whatever the others are.
        let combine = |within: &[Self], decisive: bool| {
            let each: Vec<_> = within
                .iter()
                .map(|it| it.holds_inside_tunnel(facts))
                .collect();
            if each.contains(&Some(decisive)) {
                return Some(decisive);
            }
            (!each.contains(&None)).then_some(!decisive)
        };
        match self {
            Self::UrlRegex(_) | Self::PathRegex(_) => None,
            Self::Methods(names) => names.iter().all(is_connect).then_some(false),
            Self::Not(inner) => inner.holds_inside_tunnel(facts).map(|holds| !holds),
            Self::All(within) => combine(within, false),
            Self::Any(within) => combine(within, true),
            _ => self.holds(facts, true).ok(),
        }
    }

    fn first_that_is<'a>(
        wanted: bool,
        conditions: &'a [Self],
        facts: &Facts,
        needs_user: bool,
    ) -> Result<Option<&'a Self>, Missing> {
        for condition in conditions {
            if condition.holds(facts, needs_user)? == wanted {
                return Ok(Some(condition));
            }
        }
        Ok(None)
    }
}

/// `example.com.` is the same host, and must not slip past a pattern.
fn without_final_dot(url: &Url) -> Cow<'_, str> {
    match url.host().ends_with('.') {
        true => url
            .as_str()
            .replacen(url.host(), url.host().trim_end_matches('.'), 1)
            .into(),
        false => url.as_str().into(),
    }
}

fn decoded(text: &str) -> Cow<'_, [u8]> {
    percent_decode_str(text).into()
}
