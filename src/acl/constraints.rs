//! Name constraints (RFC 5280 §4.2.1.10): writing them into a new CA, and reading which hosts a CA
//! may sign for.

use std::net::IpAddr;

use ipnet::IpNet;
use rcgen::{CidrSubnet, GeneralSubtree, NameConstraints};
use x509_parser::certificate::X509Certificate;
use x509_parser::extensions::{self, GeneralName};

use crate::config::values::Network;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Constraints {
    permitted: Vec<Subtree>,
    excluded: Vec<Subtree>,
}

#[derive(Clone, Debug, PartialEq)]
enum Subtree {
    Domain(String),
    Network(IpNet),
}

impl Constraints {
    /// From `https.name_constraints`. A kind of name that is not mentioned would be unconstrained,
    /// so it is shut out.
    pub fn of_setting(setting: &[String]) -> Self {
        if setting.is_empty() {
            return Self::default();
        }
        let subtrees = |text: &String| match text.parse::<Network>() {
            Ok(network) => network.blocks().into_iter().map(Subtree::Network).collect(),
            Err(_) => vec![Subtree::Domain(
                text.trim_start_matches(['*', '.']).to_ascii_lowercase(),
            )],
        };
        let mut permitted: Vec<_> = setting.iter().flat_map(subtrees).collect();
        let is_domain = |subtree: &Subtree| matches!(subtree, Subtree::Domain(_));
        let everywhere =
            [IpNet::V4(Default::default()), IpNet::V6(Default::default())].map(Subtree::Network);
        let excluded = if permitted.iter().all(is_domain) {
            everywhere.into()
        } else {
            Vec::new()
        };
        if !permitted.iter().any(is_domain) {
            permitted.push(Subtree::Domain("invalid".to_owned()));
        }
        Self {
            permitted,
            excluded,
        }
    }

    pub fn of_certificate(certificate: &X509Certificate) -> Self {
        let Ok(Some(extension)) = certificate.name_constraints() else {
            return Self::default();
        };
        let read = |subtrees: &Option<Vec<extensions::GeneralSubtree>>| {
            subtrees
                .iter()
                .flatten()
                .filter_map(|subtree| Subtree::read(&subtree.base))
                .collect()
        };
        Self {
            permitted: read(&extension.value.permitted_subtrees),
            excluded: read(&extension.value.excluded_subtrees),
        }
    }

    pub fn extension(&self) -> Option<NameConstraints> {
        let write = |subtrees: &[Subtree]| subtrees.iter().map(Subtree::write).collect();
        (*self != Self::default()).then(|| NameConstraints {
            permitted_subtrees: write(&self.permitted),
            excluded_subtrees: write(&self.excluded),
        })
    }

    /// A kind of name that `permitted` does not mention is unconstrained.
    pub fn permit(&self, host: &str) -> bool {
        let mut of_its_kind = self
            .permitted
            .iter()
            .filter_map(|subtree| subtree.holds(host))
            .peekable();
        (of_its_kind.peek().is_none() || of_its_kind.any(|holds| holds))
            && self
                .excluded
                .iter()
                .all(|subtree| subtree.holds(host) != Some(true))
    }
}

impl Subtree {
    fn read(name: &GeneralName) -> Option<Self> {
        match name {
            GeneralName::DNSName(domain) => Some(Self::Domain(domain.to_ascii_lowercase())),
            GeneralName::IPAddress(bytes) => {
                let (network, mask) = bytes.split_at(bytes.len() / 2);
                IpNet::with_netmask(address(network)?, address(mask)?)
                    .ok()
                    .map(Self::Network)
            }
            _ => None,
        }
    }

    fn write(&self) -> GeneralSubtree {
        match self {
            Self::Domain(domain) => GeneralSubtree::DnsName(domain.clone()),
            Self::Network(network) => GeneralSubtree::IpAddress(CidrSubnet::from_addr_prefix(
                network.network(),
                network.prefix_len(),
            )),
        }
    }

    /// `None` for a host of the other kind, of which this says nothing.
    fn holds(&self, host: &str) -> Option<bool> {
        match (self, host.parse::<IpAddr>()) {
            (Self::Network(network), Ok(address)) => Some(network.contains(&address)),
            // With a leading dot, it is only the names below the domain.
            (Self::Domain(domain), Err(_)) => Some(host.strip_suffix(domain).is_some_and(|rest| {
                rest.is_empty()
                    || rest.ends_with('.')
                    || domain.is_empty()
                    || domain.starts_with('.')
            })),
            _ => None,
        }
    }
}

fn address(bytes: &[u8]) -> Option<IpAddr> {
    <[u8; 4]>::try_from(bytes)
        .map(IpAddr::from)
        .or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from))
        .ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn permitted(setting: &[&str]) -> Vec<&'static str> {
        let constraints =
            Constraints::of_setting(&setting.iter().map(|&text| text.into()).collect::<Vec<_>>());
        let hosts = [
            "a.test",
            "www.a.test",
            "nota.test",
            "10.1.2.3",
            "11.0.0.1",
            "fd00::1",
        ];
        hosts
            .into_iter()
            .filter(|host| constraints.permit(host))
            .collect()
    }

    #[test]
    fn only_what_the_setting_names_is_permitted() {
        assert_eq!(permitted(&[".A.test"]), ["a.test", "www.a.test"]);
        assert_eq!(permitted(&["10.0.0.0/8"]), ["10.1.2.3"]);
        assert_eq!(
            permitted(&["www.a.test", "fd00::/8"]),
            ["www.a.test", "fd00::1"]
        );
        assert_eq!(permitted(&[]).len(), 6);
    }

    /// As they are read from a certificate that has this extension.
    fn in_certificate(extension: Option<NameConstraints>) -> Constraints {
        let mut parameters = rcgen::CertificateParams::default();
        parameters.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
        parameters.name_constraints = extension;
        let certificate = parameters
            .self_signed(&rcgen::KeyPair::generate().unwrap())
            .unwrap();
        let (_, parsed) = x509_parser::parse_x509_certificate(certificate.der()).unwrap();
        Constraints::of_certificate(&parsed)
    }

    #[test]
    fn a_certificate_gives_back_the_constraints_that_it_was_made_with() {
        let setting = ["a.test", "10.0.0.0/8", "fd00::/8"].map(String::from);
        let constraints = Constraints::of_setting(&setting);

        assert!(in_certificate(constraints.extension()) == constraints);
        assert!(Constraints::default().extension().is_none());
    }

    #[test]
    fn a_leading_dot_leaves_out_the_domain_itself_and_an_empty_name_stands_for_all() {
        let permitted = |domain: &str| {
            let constraints = in_certificate(Some(NameConstraints {
                permitted_subtrees: vec![GeneralSubtree::DnsName(domain.into())],
                excluded_subtrees: Vec::new(),
            }));
            ["a.test", "www.a.test", "b.test"].map(|host| constraints.permit(host))
        };

        assert_eq!(permitted(".a.test"), [false, true, false]);
        assert_eq!(permitted(""), [true; 3]);
    }
}
