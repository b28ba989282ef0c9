//! Puts `ssl_bump` lines in the order in which they take effect.
//!
//! Squid goes through the whole list at each of the three steps of a handshake. `peek` and `stare`
//! lead on to the next step, and every other action is final.

use super::acls::Acls;
use super::lines::Line;

const STEPS: [&str; 3] = ["SslBump1", "SslBump2", "SslBump3"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Bump,
    Splice,
    /// A look at the server's handshake rules out bumping, and still allows terminating.
    PeekAtServer,
    Terminate,
}

pub struct Decision<'a> {
    pub line: &'a Line,
    pub action: Action,
    /// Of its ACLs, but for those on the step.
    pub names: Vec<String>,
    /// The ACLs of each earlier line of its step that leads on to the next, past this one.
    pub looks_before: Vec<Vec<String>>,
}

/// `list` holds the `ssl_bump` lines among `lines`.
pub fn in_order<'a>(list: &[&'a Line], lines: &[Line], acls: &Acls) -> Vec<Decision<'a>> {
    let mut decisions = Vec::new();
    let mut is_placed = vec![false; list.len()];
    // The conditions under which a tunnel gets past the first step.
    let mut to_go_on = Vec::new();
    for step in STEPS {
        let mut looks = Vec::new();
        for (&line, is_placed) in list.iter().zip(&mut is_placed) {
            let Some(mut names) = names_at(step, line, lines) else {
                continue;
            };
            let is_for_all = acls.all_of(&names).is_ok_and(|it| it.is_empty());
            let is_look = matches!(line.word(0), "peek" | "stare");
            if is_look && step == STEPS[2] {
                continue;
            }
            let goes_on = !looks.is_empty();
            let action = match (line.word(0), step) {
                (_, "SslBump1") if is_look => {
                    // With several ways to go on, all tunnels are taken to.
                    to_go_on = if goes_on { Vec::new() } else { names.clone() };
                    None
                }
                ("peek", _) => Some(Action::PeekAtServer),
                ("terminate", _) => Some(Action::Terminate),
                // Only for those that did not go on. The others meet it again.
                (_, "SslBump1") if goes_on => None,
                ("splice" | "none", _) => Some(Action::Splice),
                _ => Some(Action::Bump),
            };
            if action == Some(Action::Bump) && names_at(STEPS[0], line, lines).is_none() {
                names.extend(to_go_on.iter().filter(|name| *name != "all").cloned());
            }
            if let Some(action) = action.filter(|_| !*is_placed) {
                // Those that have gone past a termination may meet it at the next step.
                *is_placed = action != Action::Terminate || !goes_on;
                decisions.push(Decision {
                    line,
                    action,
                    names: names.clone(),
                    looks_before: looks.clone(),
                });
            }
            if is_look {
                looks.push(names);
                if is_for_all {
                    break;
                }
            }
        }
        if looks.is_empty() {
            break;
        }
    }
    decisions
}

/// The line's ACLs that are not on the step. `None` if it does not apply at `step`.
fn names_at(step: &str, line: &Line, lines: &[Line]) -> Option<Vec<String>> {
    let mut names = Vec::new();
    for word in line.rest(1) {
        let name = word.trim_start_matches('!');
        let defines_it = |it: &&Line| {
            it.name == "acl" && it.word(0).eq_ignore_ascii_case(name) && it.word(1) == "at_step"
        };
        let definitions = lines.iter().filter(defines_it);
        let steps: Vec<_> = definitions.flat_map(|it| it.rest(2)).collect();
        if steps.is_empty() {
            names.push(word.clone());
        } else if steps.iter().any(|it| *it == step) == word.starts_with('!') {
            return None;
        }
    }
    Some(names)
}
