//! Every way in which a rule can say no.

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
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
}

impl Denied {
    /// The setting that an operator would change.
    pub fn rule(self) -> &'static str {
        match self {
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
        }
    }

    fn reason(self) -> &'static str {
        match self {
            Self::ClientListed => "this client's address is on that list",
            Self::ClientUnlisted => "this client's address is not on that list",
            Self::HostListed => "the host is on that list",
            Self::HostUnlisted => "the host is not on that list",
            Self::PortListed => "the port is on that list",
            Self::PortUnlisted | Self::TunnelPortUnlisted => "the port is not on that list",
            Self::DestinationListed => "the host's address is on that list",
            Self::DestinationInward => "the host has a loopback, link-local or unspecified address",
            Self::OwnListener => "the proxy's own ports cannot be reached through it",
        }
    }
}
