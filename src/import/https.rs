//! `ssl_bump`. Nothing is decrypted that Squid would not have.

use toml::Value;

use super::access::{close, with_action};
use super::acls::{Acls, all, goes_by_hosts, goes_by_requests, negated, on};
use super::bump_steps::{self, Action, Decision};
use super::draft::Draft;
use super::lines::{self, Line};

#[derive(Default)]
struct Plan<'a> {
    hosts: Vec<Value>,
    excluded: Vec<Value>,
    clients: Vec<Value>,
    last_bump: Option<&'a Line>,
    end: Option<End>,
}

/// Why no later line is followed.
#[derive(Clone, Copy)]
enum End {
    AllTaken,
    /// It could decrypt what the lost line spared.
    Lost,
}

pub fn carry(lines: &[Line], acls: &Acls, draft: &mut Draft) {
    let list = lines::take(lines, &["ssl_bump"]);
    let decisions = bump_steps::in_order(&list, lines, acls);
    carry_terminations(&decisions, acls, draft);

    let has_rules_on_requests = has_rules_on_requests(lines, acls);
    let mut plan = Plan::default();
    for decision in decisions.iter().filter(|it| it.action != Action::Terminate) {
        match plan.add(decision, acls) {
            Err(why) if decision.action == Action::Bump && has_rules_on_requests => {
                let why = format!("{why}; unread, its tunnels would escape the rules on URLs");
                close_tunnels(decision, &why, acls, draft);
            }
            Err(why) => draft.lose(decision.line, why),
            Ok(()) => {}
        }
    }

    let Some(line) = plan.last_bump else { return };
    draft.set("https.intercept", plan.hosts, line);
    for (key, values) in [
        ("https.exclude", plan.excluded),
        ("https.clients", plan.clients),
    ] {
        if !values.is_empty() {
            draft.set(key, values, "");
        }
    }
    let ports = lines.iter().filter(|line| {
        line.name.ends_with("_port") && line.words.iter().any(|word| word == "ssl-bump")
    });
    for line in ports {
        if let Some(certificate) = line.option(&["tls-cert", "cert"]) {
            let key = line.option(&["tls-key", "key"]).unwrap_or(certificate);
            draft.set(
                "https.ca_cert",
                &*line.path(certificate).to_string_lossy(),
                line,
            );
            draft.set("https.ca_key", &*line.path(key).to_string_lossy(), "");
        }
    }
}

fn carry_terminations(decisions: &[Decision], acls: &Acls, draft: &mut Draft) {
    const BY_CONNECT: &str = "it is kept, but judges the host that a CONNECT names, and not the \
        name in the handshake that follows";
    // What an earlier line has spliced or bumped is not terminated.
    let mut undecided = vec![on("methods", vec!["CONNECT"])];
    for decision in decisions {
        match (decision.action, acls.all_of(&decision.names)) {
            (Action::Terminate, Ok(own)) => {
                if goes_by_hosts(&own) {
                    draft.lose(decision.line, BY_CONNECT);
                }
                let looks = decision.looks_before.iter();
                let has_not_gone_on = looks.filter_map(|it| acls.all_of(it).ok().map(negated));
                let each = undecided.iter().cloned().chain(has_not_gone_on);
                let condition = all(each.chain([own]).collect());
                draft.add_access_rule(with_action("deny", condition), decision.line);
            }
            (Action::Terminate, Err(why)) => close_tunnels(decision, &why, acls, draft),
            // After a stare, a later step may still terminate.
            (Action::Splice | Action::Bump, Ok(own)) if decision.line.word(0) != "stare" => {
                undecided.push(negated(own));
            }
            _ => {}
        }
    }
}

fn close_tunnels(decision: &Decision, why: &str, acls: &Acls, draft: &mut Draft) {
    let names = [vec!["CONNECT".to_owned()], decision.names.clone()].concat();
    close(decision.line, &names, why, acls, draft);
}

/// Squid's cache manager is no part of any site.
fn has_rules_on_requests(lines: &[Line], acls: &Acls) -> bool {
    let rules = lines.iter().filter(|line| line.name == "http_access");
    let mut names = rules.flat_map(|line| line.rest(1));
    names.any(|name| name != "manager" && acls.get(name).is_ok_and(|it| goes_by_requests(&it)))
}

impl<'a> Plan<'a> {
    fn add(&mut self, decision: &Decision<'a>, acls: &Acls) -> Result<(), &'static str> {
        let Decision {
            line,
            action,
            names,
            ..
        } = decision;
        match self.end {
            Some(End::AllTaken) => return Ok(()),
            Some(End::Lost) => return Err("a line before it could not be carried over"),
            None => {}
        }
        let is_for_all = acls
            .all_of(names)
            .is_ok_and(|condition| condition.is_empty());
        let (hosts, clients) = (acls.values(names, "hosts"), acls.values(names, "clients"));
        self.end = is_for_all.then_some(End::AllTaken);
        if *action != Action::Bump {
            if hosts.is_none() && !is_for_all {
                self.end = Some(End::Lost);
                return Err(
                    "tunnels can be spared only by their hosts, so nothing after it is decrypted",
                );
            }
            self.excluded.extend(hosts.unwrap_or_default());
            return Ok(());
        }
        match (hosts, clients) {
            _ if is_for_all => (self.hosts, self.clients) = (vec!["*".into()], Vec::new()),
            (Some(hosts), _) if self.clients.is_empty() => self.hosts.extend(hosts),
            (_, Some(clients))
                if !clients.is_empty() && (self.hosts.is_empty() || !self.clients.is_empty()) =>
            {
                self.hosts = vec!["*".into()];
                self.clients.extend(clients);
            }
            _ => return Err("tunnels are chosen by one list of hosts and one of clients"),
        }
        self.last_bump = Some(line);
        Ok(())
    }
}
