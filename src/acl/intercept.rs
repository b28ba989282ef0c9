//! Which tunnels are decrypted.

use std::net::IpAddr;
use std::ops::Range;

use super::constraints::Constraints;
use crate::base::host_set::HostList;
use crate::base::traffic::Millis;
use crate::config::Config;
use crate::config::values::{Network, any_contains};

pub struct InterceptRules {
    hosts: HostList,
    excluded: HostList,
    /// Empty for all clients.
    clients: Vec<Network>,
    /// Those of the CA. `None` if there is no CA.
    constraints: Option<Vec<Constraints>>,
    /// When the CA can sign, by the wall clock.
    in_date: Range<Millis>,
}

impl InterceptRules {
    pub fn new(config: &Config, constraints: Option<&[Constraints]>) -> Self {
        let https = &config.https;
        Self {
            hosts: config.intercepted_hosts().into(),
            excluded: https.exclude.clone(),
            clients: https.clients.clone(),
            constraints: constraints.map(<[_]>::to_vec),
            in_date: 0..Millis::MAX,
        }
    }

    pub fn during(self, in_date: Range<Millis>) -> Self {
        Self { in_date, ..self }
    }

    /// At any other time, either the CA or the clock is wrong, and clients could refuse what we
    /// sign.
    pub fn is_in_date(&self, wall: Millis) -> bool {
        self.in_date.contains(&wall)
    }

    pub fn intercepts(&self, client: IpAddr, host: &str) -> bool {
        self.covers(host) && (self.clients.is_empty() || any_contains(&self.clients, client))
    }

    /// Whether any client's tunnel to it is decrypted.
    pub fn covers(&self, host: &str) -> bool {
        self.hosts.matches(host)
            && !self.excluded.matches(host)
            && self.may_sign(host.trim_end_matches('.'))
    }

    /// Clients would refuse a certificate outside the name constraints, so such hosts are
    /// tunnelled.
    fn may_sign(&self, host: &str) -> bool {
        let all_permit =
            |constraints: &Vec<Constraints>| constraints.iter().all(|each| each.permit(host));
        self.constraints.as_ref().is_some_and(all_permit)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_condition_must_hold() {
        let settings =
            "[https]\nintercept = ['*.test']\nexclude = ['bank.a.test']\nclients = ['10.0.0.0/8']";
        let config: Config = toml::from_str(settings).unwrap();
        let constraints = [Constraints::of_setting(&[
            "a.test".into(),
            "example".into(),
        ])];
        let rules = InterceptRules::new(&config, Some(&constraints));
        for (client, host, expected) in [
            ("10.0.0.1", "www.a.test", true),
            ("10.0.0.1", "www.a.test.", true),
            ("10.0.0.1", "a.example", false),
            ("10.0.0.1", "bank.a.test", false),
            ("192.168.0.1", "www.a.test", false),
            ("10.0.0.1", "b.test", false),
        ] {
            assert_eq!(
                rules.intercepts(client.parse().unwrap(), host),
                expected,
                "{client} to {host}"
            );
        }
        let without_ca = InterceptRules::new(&config, None);
        assert!(!without_ca.intercepts("10.0.0.1".parse().unwrap(), "www.a.test"));
    }
}
