//! `[[access.rules]]`: the first rule with an action that a request meets decides, and every rate
//! and quota that it meets up to there applies.

use std::sync::Arc;

use anyhow::Context;

use super::condition::{Condition, Facts, Missing};
use super::denied::{Denied, Label};
use super::list_file::ListFiles;
use super::principal::Principal;
use crate::base::bit_rate::BitRate;
use crate::base::traffic::Id;
use crate::base::units::Size;
use crate::config::access_rules::{AccessRule, Action, Per};
use crate::config::sections::Access;

pub struct OrderedRules {
    rules: Vec<Rule>,
    /// Whether any goes by the address that a name has.
    pub has_destinations: bool,
}

struct Rule {
    label: Arc<Label>,
    condition: Condition,
    action: Option<Action>,
    limit: Option<Arc<Limit>>,
}

#[derive(Debug, PartialEq)]
pub struct Limit {
    pub label: Arc<Label>,
    pub rate: Option<BitRate>,
    pub daily_quota: Option<Size>,
    pub monthly_quota: Option<Size>,
    per: Per,
    /// It stays the same when other rules are added, or this one's amounts change.
    identity: Id,
}

/// On what terms a request is allowed.
#[derive(Debug, Default, PartialEq)]
pub struct Terms {
    /// `None` if no rule has decided.
    pub rule: Option<Arc<Label>>,
    pub limits: Vec<Arc<Limit>>,
}

#[derive(Debug, PartialEq)]
pub enum Verdict {
    Allowed(Terms),
    Denied(Denied),
    /// To be judged again with them.
    NeedsAddresses,
}

impl OrderedRules {
    pub(super) fn new(access: &Access, lists: &mut ListFiles) -> anyhow::Result<Self> {
        let mut rules = Vec::new();
        for (index, rule) in access.rules.iter().enumerate() {
            let name = rule.name.clone();
            let label = Arc::new(Label { index, name });
            rules.push(Rule {
                condition: Condition::of(rule, &access.groups, lists)
                    .with_context(|| label.key())?,
                action: rule.action,
                limit: rule.has_limits().then(|| Arc::new(Limit::of(rule, &label))),
                label,
            });
        }
        Ok(Self {
            has_destinations: rules
                .iter()
                .any(|rule| rule.condition.uses(Condition::is_on_destinations)),
            rules,
        })
    }

    pub fn is_empty(&self) -> bool {
        self.rules.is_empty()
    }

    pub fn judge(&self, facts: &Facts) -> Verdict {
        let mut terms = Terms::default();
        for rule in &self.rules {
            // A rate or a quota alone is no reason to ask for a password.
            match rule.condition.holds(facts, rule.action.is_some()) {
                Ok(true) => terms.limits.extend(rule.limit.clone()),
                Ok(false) => continue,
                Err(Missing::User) => return Verdict::Denied(Denied::PasswordNeeded),
                Err(Missing::Addresses) => return Verdict::NeedsAddresses,
            }
            match rule.action {
                Some(Action::Deny) => return Verdict::Denied(Denied::Rule(rule.label.clone())),
                Some(Action::AskPassword) => return Verdict::Denied(Denied::PasswordNeeded),
                Some(Action::Allow) => {
                    terms.rule = Some(rule.label.clone());
                    break;
                }
                None => {}
            }
        }
        Verdict::Allowed(terms)
    }

    /// The first rule that could deny a request inside a tunnel to `facts.url`. Carrying that
    /// tunnel unread would be a way around it.
    pub fn could_deny_inside_tunnel(&self, facts: &Facts) -> Option<Arc<Label>> {
        for rule in &self.rules {
            match (rule.action, rule.condition.holds_inside_tunnel(facts)) {
                (Some(Action::Allow), Some(true)) => return None,
                (Some(Action::Deny | Action::AskPassword), Some(true) | None) => {
                    return Some(rule.label.clone());
                }
                _ => {}
            }
        }
        None
    }
}

impl Limit {
    fn of(rule: &AccessRule, label: &Arc<Label>) -> Self {
        let conditions = || {
            let bare = AccessRule {
                action: None,
                rate: None,
                daily_quota: None,
                monthly_quota: None,
                ..rule.clone()
            };
            // It leaves out what is not set, so that a later release's new keys change nothing.
            toml::to_string(&bare).unwrap_or_default()
        };
        Self {
            label: label.clone(),
            rate: rule.rate,
            daily_quota: rule.daily_quota,
            monthly_quota: rule.monthly_quota,
            per: rule.per.unwrap_or_default(),
            identity: Id::of(&rule.name.clone().unwrap_or_else(conditions)),
        }
    }

    /// The same for all requests that share one rate or quota. It is written to disk.
    pub fn holder(&self, client: Principal) -> Id {
        let own = match (self.per, client.user) {
            (Per::Rule, _) => Id(0),
            (Per::User, Some(user)) => Id::of(user.name()),
            (Per::User | Per::Client, _) => Id::of_client(client.address),
        };
        Id(self.identity.0.wrapping_mul(Id::MIXER) ^ own.0)
    }
}

#[cfg(test)]
mod tests {
    use http::Method;

    use super::*;
    use crate::acl::User;
    use crate::base::clock::LocalTime;
    use crate::semantics::url::Url;

    /// `request` is a client, a user or -, a method and a URL. It is a Monday, at nine.
    fn judge(rules: &str, request: &str) -> Verdict {
        let text = format!("groups.staff = ['teacher', '10.9.0.0/16']\nrules = [{rules}]");
        let rules =
            OrderedRules::new(&toml::from_str(&text).unwrap(), &mut ListFiles::default()).unwrap();
        let words: Vec<_> = request.split(' ').collect();
        let mut facts = Facts {
            client: Principal {
                address: words[0].parse().unwrap(),
                is_trusted: true,
                user: (words[1] != "-").then(|| User::named(words[1])),
            },
            method: &words[2].parse::<Method>().unwrap(),
            url: &Url::parse(words[3]).unwrap(),
            time: LocalTime::of("2024-01-01T09:00".parse().unwrap()),
            addresses: None,
        };
        let addresses = ["192.0.2.1".parse().unwrap()];
        if rules.judge(&facts) == Verdict::NeedsAddresses {
            facts.addresses = Some(&addresses);
        }
        rules.judge(&facts)
    }

    #[test]
    fn each_condition_tells_two_requests_apart_and_can_be_negated() {
        let meeting = "10.0.0.1 pupil POST http://www.a.test.:81/Set%75p.EXE?x";
        for (holding, failing) in [
            ("clients = ['10.0.0.0/24']", "clients = ['10.0.1.0/24']"),
            ("users = ['*']", "users = ['teacher']"),
            (
                "any = [{ groups = ['staff'] }, { users = ['pupil'] }]",
                "groups = ['staff']",
            ),
            ("hosts = ['.a.test']", "hosts = ['a.test']"),
            ("host_regex = ['a.test$']", "host_regex = ['^a']"),
            ("url_regex = ['test:81/Setup']", "url_regex = ['^https']"),
            ("path_regex = ['(?i)^/setup.exe']", "path_regex = ['test']"),
            ("methods = ['post']", "methods = []"),
            ("ports = ['80-81']", "ports = [80]"),
            (
                "destinations = ['192.0.2.0/24']",
                "destinations = ['10.0.0.0/8']",
            ),
            (
                "times = ['Mon-Fri 09:00-09:01']",
                "times = ['08:00-09:00', 'Tue']",
            ),
            (
                "all = [{ ports = [81] }, { ports = ['1-99'] }]",
                "all = [{ ports = [81] }, { ports = [80] }]",
            ),
        ] {
            let denies = |condition: &str| {
                matches!(
                    judge(&format!("{{ action = 'deny', {condition} }}"), meeting),
                    Verdict::Denied(_)
                )
            };
            let found = [
                holding,
                failing,
                &format!("not.{holding}"),
                &format!("not.{failing}"),
            ]
            .map(denies);
            assert_eq!(found, [true, false, false, true], "{holding}");
        }
    }

    #[test]
    fn a_tunnel_must_be_read_only_where_a_request_inside_could_be_denied() {
        let paths = "path_regex = ['exe$']";
        for (rules, expected) in [
            (format!("{{ action = 'deny', {paths} }}"), Some(0)),
            (format!("{{ action = 'deny', not.{paths} }}"), Some(0)),
            ("{ action = 'deny', methods = ['POST'] }".into(), Some(0)),
            (
                format!("{{ action = 'allow', {paths} }}, {{ action = 'deny' }}"),
                Some(1),
            ),
            (format!("{{ rate = '1Mbit', {paths} }}"), None),
            ("{ action = 'deny', methods = ['CONNECT'] }".into(), None),
            (
                format!("{{ action = 'deny', hosts = ['b.test'], {paths} }}"),
                None,
            ),
            (
                format!("{{ action = 'allow', ports = [443] }}, {{ action = 'deny', {paths} }}"),
                None,
            ),
        ] {
            let access = toml::from_str(&format!("rules = [{rules}]")).unwrap();
            let ordered = OrderedRules::new(&access, &mut ListFiles::default()).unwrap();
            let facts = Facts {
                client: Principal {
                    address: [10, 0, 0, 1].into(),
                    is_trusted: false,
                    user: None,
                },
                method: &Method::CONNECT,
                url: &Url::parse("https://a.test/").unwrap(),
                time: LocalTime::of("2024-01-01T09:00".parse().unwrap()),
                addresses: None,
            };

            let found = ordered.could_deny_inside_tunnel(&facts);

            assert_eq!(found.map(|rule| rule.index), expected, "{rules}");
        }
    }

    #[test]
    fn a_password_is_asked_only_where_the_user_would_decide() {
        let rules = "{ rate = '1Mbit', users = ['pupil'] }, { action = 'deny', not.groups = ['staff'], hosts = ['games.test'] }";
        let asks = |request| judge(rules, request) == Verdict::Denied(Denied::PasswordNeeded);

        assert!(asks("10.0.0.1 - GET http://games.test/"));
        assert!(!asks("10.0.0.1 - GET http://school.test/"));
        assert!(!asks("10.9.0.1 - GET http://games.test/"));
    }

    #[test]
    fn limits_gather_up_to_the_rule_that_decides() {
        let rules = "{ rate = '8Mbit', per = 'rule' }, { action = 'allow', daily_quota = '1GB' }, { rate = '1Mbit' }, { action = 'deny' }";
        let [one, other] = ["10.0.0.1", "10.0.0.2"].map(|address| {
            let Verdict::Allowed(terms) = judge(rules, &format!("{address} - GET http://a.test/"))
            else {
                panic!("it is denied");
            };
            let client = Principal {
                address: address.parse().unwrap(),
                is_trusted: false,
                user: None,
            };
            assert_eq!(terms.rule.unwrap().index, 1);
            terms
                .limits
                .iter()
                .map(|limit| limit.holder(client))
                .collect::<Vec<_>>()
        });

        assert_eq!(
            (one.len(), one[0] == other[0], one[1] == other[1]),
            (2, true, false)
        );
    }
}
