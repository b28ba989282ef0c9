//! `ssl_bump`. Nothing is decrypted that Squid would not have.

use toml::Value;

use super::access::{close, with_action};
use super::acls::{Acls, all, negated, on};
use super::draft::Draft;
use super::lines::{self, Line};

#[derive(Default)]
struct Plan<'a> {
    hosts: Vec<Value>,
    excluded: Vec<Value>,
    clients: Vec<Value>,
    last_bump: Option<&'a Line>,
    /// Set once no later line could be reached, or followed safely.
    is_ended: bool,
}

pub fn carry(lines: &[Line], acls: &Acls, draft: &mut Draft) {
    let mut plan = Plan::default();
    // What an earlier line has spliced or bumped is not terminated.
    let mut undecided = vec![on("methods", vec!["CONNECT"])];
    for line in lines::take(lines, &["ssl_bump"]) {
        let names = without_steps(line, lines);
        match line.word(0) {
            // They only read the handshake, which the proxy does anyway.
            "peek" | "stare" => continue,
            "terminate" => match acls.all_of(&names) {
                Ok(own) => draft.add_access_rule(
                    with_action("deny", all([undecided.clone(), vec![own]].concat())),
                    line,
                ),
                Err(why) => close(
                    line,
                    &[vec!["CONNECT".to_owned()], names.clone()].concat(),
                    &why,
                    acls,
                    draft,
                ),
            },
            _ if plan.is_ended => draft.lose(
                line,
                "a line before it takes all the rest, or could not be carried over",
            ),
            action => {
                if let Err(why) = plan.add(line, !matches!(action, "splice" | "none"), &names, acls)
                {
                    draft.lose(line, why);
                }
            }
        }
        undecided.extend(acls.all_of(&names).ok().map(negated));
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

fn without_steps(line: &Line, lines: &[Line]) -> Vec<String> {
    let is_step = |name: &String| {
        lines
            .iter()
            .any(|it| it.name == "acl" && it.word(0) == name && it.word(1) == "at_step")
    };
    line.rest(1)
        .iter()
        .filter(|name| !is_step(name))
        .cloned()
        .collect()
}

impl<'a> Plan<'a> {
    fn add(
        &mut self,
        line: &'a Line,
        is_bump: bool,
        names: &[String],
        acls: &Acls,
    ) -> Result<(), &'static str> {
        let is_for_all = acls
            .all_of(names)
            .is_ok_and(|condition| condition.is_empty());
        let (hosts, clients) = (acls.values(names, "hosts"), acls.values(names, "clients"));
        self.is_ended = is_for_all;
        if !is_bump {
            self.is_ended |= hosts.is_none();
            self.excluded.extend(hosts.clone().unwrap_or_default());
            return (is_for_all || hosts.is_some()).then_some(()).ok_or(
                "tunnels can be spared only by their hosts, so nothing after it is decrypted",
            );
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
