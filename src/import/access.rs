//! `http_access`, and the other directives by which Squid refuses a request.

use toml::Table;

use super::acls::{Acls, all, goes_by_users, negated, on};
use super::draft::{Draft, Gravity};
use super::lines::{self, Line};

const EVERYWHERE: [&str; 2] = ["0.0.0.0/0", "::/0"];

pub fn carry(lines: &[Line], acls: &Acls, draft: &mut Draft) {
    draft.set(
        "access.allow",
        EVERYWHERE.to_vec(),
        "As in Squid, the rules below alone say who may go where.",
    );
    draft.set(
        "access.allow_destinations",
        EVERYWHERE.to_vec(),
        "Delete this to close this machine's own and link-local addresses.",
    );
    draft.set("access.allow_ports", vec!["1-65535"], "");
    draft.set("access.connect_ports", vec!["1-65535"], "");
    draft.set("access.deny_ports", Vec::<&str>::new(), "");

    close_for_filters(lines, acls, draft);
    close_without_route(lines, acls, draft);
    let rules = lines::take(lines, &["http_access"]);
    for line in &rules {
        carry_rule(line, acls, draft);
    }
    add_default(rules.last().copied(), acls, draft);
}

pub fn with_action(action: &str, mut condition: Table) -> Table {
    if action == "deny" && condition.is_empty() {
        // Or the block page would say that the request meets its conditions.
        condition.insert("name".to_owned(), "no earlier rule allows it".into());
    }
    condition.insert("action".to_owned(), action.into());
    condition
}

fn carry_rule(line: &Line, acls: &Acls, draft: &mut Draft) {
    let names = line.rest(1);
    let action = match line.word(0) {
        _ if names.is_empty() => {
            return draft.lose(line, "it names no ACL, so Squid passes over it too");
        }
        "allow" => "allow",
        // Squid asks again, so that somebody else may sign in.
        "deny" if names.last().is_some_and(|last| asks_again(last, acls)) => "ask-password",
        "deny" => "deny",
        _ => return close(line, names, "it neither allows nor denies", acls, draft),
    };
    match acls.all_of(names) {
        Ok(condition) => draft.add_access_rule(with_action(action, condition), line),
        Err(why) => close(line, names, &why, acls, draft),
    }
}

fn asks_again(name: &str, acls: &Acls) -> bool {
    acls.get(name)
        .is_ok_and(|condition| goes_by_users(&condition))
}

/// Denies whatever meets those of the line's conditions that can be expressed.
pub fn close(line: &Line, names: &[String], why: &str, acls: &Acls, draft: &mut Draft) {
    let known = names
        .iter()
        .filter_map(|name| acls.get(name).ok())
        .collect();
    deny_in_place_of(line, all(known), why, draft);
}

pub fn deny_in_place_of(line: &Line, condition: Table, why: &str, draft: &mut Draft) {
    let mut rule = with_action("deny", condition);
    rule.insert(
        "name".to_owned(),
        "a rule of Squid's could not be carried over".into(),
    );
    draft.add_access_rule(rule, format!("NOT CARRIED OVER, and so denying: {line}"));
    draft.note(Gravity::Access, line, why);
}

/// What no line has decided gets the opposite of the last.
fn add_default(last: Option<&Line>, acls: &Acls, draft: &mut Draft) {
    const WHY: &str = "Squid's default is the opposite of its last http_access line.";
    let Some(last) = last.filter(|line| !line.rest(1).is_empty()) else {
        return draft.add_access_rule(
            with_action("deny", Table::new()),
            "Without http_access lines, Squid denies everything.",
        );
    };
    let names = last.rest(1);
    let condition = acls.all_of(names);
    if condition.as_ref().is_ok_and(Table::is_empty) {
        return;
    }
    if last.word(0) == "deny" {
        return draft.add_access_rule(with_action("allow", Table::new()), WHY);
    }
    for (index, name) in names
        .iter()
        .enumerate()
        .filter(|(_, name)| asks_again(name, acls))
    {
        if let (Ok(before), Ok(own)) = (acls.all_of(&names[..index]), acls.get(name)) {
            let failed_on_user = all(vec![before, negated(own)]);
            draft.add_access_rule(
                with_action("ask-password", failed_on_user),
                "Where that line fails on the user, Squid asks again.",
            );
        }
    }
    draft.add_access_rule(with_action("deny", Table::new()), WHY);
}

/// These refuse after `http_access` has allowed, so their rules come first.
fn close_for_filters(lines: &[Line], acls: &Acls, draft: &mut Draft) {
    for name in ["http_reply_access", "adapted_http_access", "miss_access"] {
        let list = lines::take(lines, &[name]);
        for (index, line) in list.iter().enumerate() {
            let is_for_all = acls
                .all_of(line.rest(1))
                .is_ok_and(|condition| condition.is_empty());
            match line.word(0) {
                "allow" if is_for_all => break,
                "allow" if index + 1 < list.len() => {
                    draft.lose(line, "its exception to the lines after it is not kept")
                }
                "allow" => close(
                    line,
                    &[],
                    "all that it does not allow is refused, at a stage that forecache lacks",
                    acls,
                    draft,
                ),
                _ => close(
                    line,
                    line.rest(1),
                    "it refuses at a stage that forecache lacks",
                    acls,
                    draft,
                ),
            }
        }
    }
    for line in lines::take(
        lines,
        &[
            "url_rewrite_program",
            "redirect_program",
            "icap_service",
            "ecap_service",
        ],
    ) {
        close(
            line,
            &[],
            "it may filter requests; name its lists in access.deny_lists, and remove the rule",
            acls,
            draft,
        );
    }
    for line in lines::take(lines, &["reply_body_max_size", "request_body_max_size"]) {
        if !matches!(line.word(0), "0" | "none") {
            close(
                line,
                line.rest(2),
                "there is no limit by size; a quota may do in its place",
                acls,
                draft,
            );
        }
    }
}

/// Squid refuses a request that may not go direct, and that no parent takes.
fn close_without_route(lines: &[Line], acls: &Acls, draft: &mut Draft) {
    let Some(&line) = lines::take(lines, &["never_direct"]).first() else {
        return;
    };
    let named = |name| lines.iter().filter(move |line| line.name == name);
    let allowed = |name| {
        allowed_by(
            &named(name).map(|line| line.rest(0)).collect::<Vec<_>>(),
            acls,
        )
    };
    let mut barriers = vec![
        allowed("never_direct"),
        allowed("always_direct").map(negated),
    ];
    for peer in named("cache_peer") {
        if !draft.has("upstream.parent") {
            return close(
                line,
                &[],
                "the peer that it needs could not be carried over",
                acls,
                draft,
            );
        }
        let name = peer.option(&["name"]).unwrap_or(peer.word(0));
        let own = named("cache_peer_access").filter(|line| line.word(0).eq_ignore_ascii_case(name));
        let own: Vec<_> = own.map(|line| line.rest(1)).collect();
        if own.is_empty() && peer.word(1) == "parent" {
            return draft.note(
                Gravity::Needless,
                line,
                "all goes through the parent, but for upstream.parent_bypass",
            );
        }
        barriers.push(allowed_by(&own, acls).map(negated));
    }
    match barriers.into_iter().collect() {
        Ok(barriers) => draft.add_access_rule(with_action("deny", all(barriers)), line),
        Err(why) => close(line, &[], &why, acls, draft),
    }
}

/// The condition under which a list of `allow` and `deny` lines allows. Each is given from its verb on.
pub fn allowed_by(list: &[&[String]], acls: &Acls) -> Result<Table, String> {
    let (mut ways, mut denied) = (Vec::new(), Vec::new());
    for words in list {
        let Some((verb, names)) = words.split_first() else {
            continue;
        };
        let condition = acls.all_of(names)?;
        if verb == "allow" {
            ways.push(all([denied.clone(), vec![condition]].concat()));
        } else {
            denied.push(negated(condition));
        }
    }
    if list.last().is_some_and(|last| {
        last.first().is_some_and(|verb| verb == "deny")
            && acls.all_of(&last[1..]).is_ok_and(|it| !it.is_empty())
    }) {
        ways.push(all(denied));
    }
    Ok(if ways.len() == 1 {
        ways.remove(0)
    } else {
        on("any", ways)
    })
}
