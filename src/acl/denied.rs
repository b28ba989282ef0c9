//! Every way in which a rule can say no.

use std::borrow::Cow;
use std::sync::Arc;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("Access is denied by the rule {}: {}.", self.rule(), self.reason())]
pub enum Denied {
    ClientListed,
    ClientUnlisted,
    HostListed,
    HostUnlisted,
    PortListed,
    PortUnlisted,
    TunnelPortUnlisted,
    DestinationListed,
    DestinationInward,
    OwnListener,
    /// With the file's name.
    HostInFile(Arc<str>),
    HostInNoFile,
    Rule(Arc<Label>),
    /// The rule has to see the requests inside a tunnel, which cannot be decrypted.
    Unreadable(Arc<Label>),
    /// A 407, where the client can answer one.
    PasswordNeeded,
    /// The request was not meant for a proxy, so it cannot have one.
    PasswordImpossible,
    DailyQuota(Arc<Label>),
    MonthlyQuota(Arc<Label>),
}

/// How one of the ordered rules is named to people.
#[derive(Debug, PartialEq, Eq)]
pub struct Label {
    pub index: usize,
    pub name: Option<String>,
}

impl Label {
    pub fn key(&self) -> String {
        format!("access.rules[{}]", self.index)
    }
}

impl Denied {
    /// The setting that an operator would change.
    pub fn rule(&self) -> Cow<'static, str> {
        Cow::Borrowed(match self {
            Self::ClientListed => "access.deny",
            Self::ClientUnlisted => "access.allow",
            Self::HostListed => "access.deny_hosts",
            Self::HostUnlisted => "access.allow_hosts",
            Self::PortListed => "access.deny_ports",
            Self::PortUnlisted => "access.allow_ports",
            Self::TunnelPortUnlisted => "access.connect_ports",
            Self::DestinationListed => "access.deny_destinations",
            Self::DestinationInward => "access.allow_destinations",
            Self::OwnListener => "own-listener",
            Self::HostInFile(_) => "access.deny_lists",
            Self::HostInNoFile => "access.allow_lists",
            Self::PasswordNeeded | Self::PasswordImpossible => "access.password_file",
            Self::Rule(label)
            | Self::Unreadable(label)
            | Self::DailyQuota(label)
            | Self::MonthlyQuota(label) => {
                return label.key().into();
            }
        })
    }

    pub fn reason(&self) -> Cow<'_, str> {
        Cow::Borrowed(match self {
            Self::ClientListed => "this client's address is on that list",
            Self::ClientUnlisted => "this client's address is not on that list",
            Self::HostListed => "the host is on that list",
            Self::HostUnlisted => "the host is not on that list",
            Self::PortListed => "the port is on that list",
            Self::PortUnlisted | Self::TunnelPortUnlisted => "the port is not on that list",
            Self::DestinationListed => "the host's address is on that list",
            Self::DestinationInward => "the host has a loopback, link-local or unspecified address",
            Self::OwnListener => "the proxy's own ports cannot be reached through it",
            Self::HostInFile(name) => return format!("the host is on the list {name}").into(),
            Self::HostInNoFile => "the host is on none of those lists",
            Self::Rule(label) => label
                .name
                .as_deref()
                .unwrap_or("the request meets its conditions"),
            Self::Unreadable(_) => {
                "it has to see the requests to this host, whose tunnel cannot be decrypted"
            }
            Self::PasswordNeeded => "a user name and a password are needed",
            Self::PasswordImpossible => {
                "a password is needed, which only a device with a proxy setting can give"
            }
            Self::DailyQuota(_) => {
                "today's quota is used up. Until midnight, only what is in the cache can be had"
            }
            Self::MonthlyQuota(_) => {
                "this month's quota is used up. Until the next, only what is in the cache can be had"
            }
        })
    }
}
