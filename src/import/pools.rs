//! Delay pools, as rules with rates.

use super::access::{allowed_by, deny_in_place_of};
use super::acls::{Acls, all, negated};
use super::draft::Draft;
use super::lines::{self, Line};

/// In bytes a second.
const SLOWEST: u64 = 1000;

pub fn carry(lines: &[Line], acls: &Acls, draft: &mut Draft) {
    lines::take(lines, &["delay_pools", "delay_initial_bucket_level"]);
    let parameters = lines::take(lines, &["delay_parameters"]);
    let access = lines::take(lines, &["delay_access"]);
    let mut classes = lines::take(lines, &["delay_class"]);
    classes.sort_by_key(|line| line.word(0).parse::<u32>().ok());

    // A request belongs to the first pool that takes it.
    let mut in_no_earlier = Vec::new();
    for class in classes {
        let is_own = |line: &&&Line| line.word(0) == class.word(0);
        let own: Vec<_> = access
            .iter()
            .filter(is_own)
            .map(|line| line.rest(1))
            .collect();
        let rates = parameters.iter().rfind(is_own);
        let takes = match allowed_by(&own, acls) {
            Ok(takes) => takes,
            Err(why) => {
                draft.lose(rates.unwrap_or(&class), why);
                continue;
            }
        };
        let condition = all([in_no_earlier.clone(), vec![takes.clone()]].concat());
        in_no_earlier.push(negated(takes));
        let Some(line) = rates else { continue };

        for (index, bucket) in line.rest(1).iter().enumerate() {
            let rate = bucket
                .split('/')
                .next()
                .and_then(|rate| rate.parse::<u64>().ok());
            let Some(rate) = rate else { continue };
            if rate == 0 {
                let why =
                    "a bucket that never fills stops its clients; a quota may do in its place";
                deny_in_place_of(line, condition.clone(), why, draft);
                break;
            }
            let per = match (class.word(1), index) {
                ("1" | "2" | "3" | "4", 0) => "rule",
                ("2", 1) | ("3" | "4", 2) => "client",
                ("4", 3) if draft.has("access.password_file") => "user",
                _ => {
                    draft.lose(
                        line,
                        format!("its bucket {bucket} is for each network, tag or outside user"),
                    );
                    continue;
                }
            };
            let mut rule = condition.clone();
            rule.insert(
                "rate".to_owned(),
                format!("{}B", rate.clamp(SLOWEST, 1 << 36)).into(),
            );
            rule.insert("per".to_owned(), per.into());
            draft.add_access_rule(rule, line);
        }
    }
}
