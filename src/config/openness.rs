//! Whether the access rules would serve strangers from the internet.

use super::access_rules::{AccessRule, Action, Groups, Member};
use super::values::Network;

/// Whether a condition holds for a stranger, whatever that stranger asks for.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Holds {
    Never,
    Sometimes,
    Always,
}

/// Counts addresses, so that the internet cannot be let in by halves or quarters either.
pub fn is_much_of_the_internet(networks: &[Network]) -> bool {
    let local = Network::local();
    let public = networks
        .iter()
        .filter(|&&network| !local.iter().any(|range| range.covers(network)));
    public.map(|network| network.share()).sum::<f64>() >= 1.0 / 16.0
}

pub fn may_admit_strangers(rules: &[AccessRule], groups: &Groups) -> bool {
    for rule in rules {
        let holds = conditions(rule, groups)
            .into_iter()
            .min()
            .unwrap_or(Holds::Always);
        match (rule.action, holds) {
            (Some(Action::Allow), Holds::Sometimes | Holds::Always) => return true,
            (Some(_), Holds::Always) => return false,
            _ => {}
        }
    }
    true
}

fn conditions(rule: &AccessRule, groups: &Groups) -> Vec<Holds> {
    let by_networks = |networks: &[Network]| match networks.iter().map(|it| it.share()).sum::<f64>()
    {
        2.0.. => Holds::Always,
        _ if is_much_of_the_internet(networks) => Holds::Sometimes,
        _ => Holds::Never,
    };
    let by_groups = |names: &Vec<String>| {
        let members = names.iter().filter_map(|name| groups.get(name)).flatten();
        let networks = members.filter_map(|member| match member {
            Member::Clients(network) => Some(*network),
            Member::User(_) => None,
        });
        by_networks(&networks.collect::<Vec<_>>())
    };
    let whole = |inner: &AccessRule| {
        conditions(inner, groups)
            .into_iter()
            .min()
            .unwrap_or(Holds::Always)
    };
    let of_the_request = [
        rule.hosts.is_some(),
        rule.lists.is_some(),
        rule.host_files.is_some(),
        rule.host_regex.is_some(),
        rule.url_regex.is_some(),
        rule.path_regex.is_some(),
        rule.methods.is_some(),
        rule.ports.is_some(),
        rule.destinations.is_some(),
        rule.times.is_some(),
    ];

    let mut found = Vec::new();
    found.extend(of_the_request.contains(&true).then_some(Holds::Sometimes));
    found.extend(rule.clients.as_deref().map(by_networks));
    found.extend(rule.groups.as_ref().map(by_groups));
    found.extend(rule.users.as_ref().map(|_| Holds::Never));
    found.extend(
        rule.all
            .as_ref()
            .map(|all| all.iter().map(whole).min().unwrap_or(Holds::Always)),
    );
    found.extend(
        rule.any
            .as_ref()
            .map(|any| any.iter().map(whole).max().unwrap_or(Holds::Never)),
    );
    let negated = rule.not.iter().flat_map(|not| conditions(not, groups));
    found.extend(negated.map(|holds| match holds {
        Holds::Never => Holds::Always,
        Holds::Sometimes => Holds::Sometimes,
        Holds::Always => Holds::Never,
    }));
    found
}

#[cfg(test)]
mod tests {
    use crate::config::sections::Access;

    #[test]
    fn rules_close_the_proxy_only_if_no_stranger_can_pass_them() {
        for (rules, is_open) in [
            ("", true),
            ("{ action = 'allow', clients = ['10.0.0.0/8'] }", true),
            (
                "{ action = 'allow', clients = ['10.0.0.0/8'] }, { action = 'deny' }",
                false,
            ),
            (
                "{ action = 'allow', hosts = ['a'] }, { action = 'deny' }",
                true,
            ),
            (
                "{ action = 'deny', not.clients = ['10.0.0.0/8'] }, { action = 'allow' }",
                false,
            ),
            ("{ action = 'deny', not.users = ['*'], ports = [25] }", true),
            (
                "{ action = 'allow', all = [{ users = ['a'] }] }, { action = 'deny' }",
                false,
            ),
        ] {
            let access: Access =
                toml::from_str(&format!("allow = ['0.0.0.0/0']\nrules = [{rules}]")).unwrap();
            assert_eq!(access.is_open_to_the_internet(), is_open, "{rules}");
        }
    }
}
