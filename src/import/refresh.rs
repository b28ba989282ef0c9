//! `refresh_pattern` and `cache deny`, as rules on hosts and paths.

use regex_syntax::ParserBuilder;
use regex_syntax::hir::{Class, Hir, HirKind, Look};
use toml::{Table, Value};

use super::acls::{Acls, on};
use super::draft::{Draft, Gravity};
use super::lines::{self, Line};
use super::posix;

const MAX_PATTERNS: usize = 256;
/// They mark a pattern's start and end while it is being put together.
const START: char = '\u{2}';
const END: char = '\u{3}';

pub fn carry(lines: &[Line], acls: &Acls, draft: &mut Draft) {
    for line in lines::take(lines, &["cache", "no_cache"]) {
        match (line.word(0), never_cached(line.rest(1), acls)) {
            ("deny", Some(mut rule)) => {
                rule.insert("cache".to_owned(), "never".into());
                draft.add_cache_rule(rule, line);
            }
            ("allow", _) => draft.note(
                Gravity::Needless,
                line,
                "all is cached that no rule forbids",
            ),
            _ => draft.lose(
                line,
                "a rule on caching goes by hosts or by simple patterns for paths",
            ),
        }
    }
    for line in lines::take(lines, &["refresh_pattern"]) {
        if let Err((gravity, why)) = carry_pattern(line, draft) {
            draft.note(gravity, line, why);
        }
    }
}

fn never_cached(names: &[String], acls: &Acls) -> Option<Table> {
    if acls.all_of(names).ok()?.is_empty() {
        return Some(Table::new());
    }
    // In a rule, an empty list would stand for everything.
    if let Some(hosts) = acls.values(names, "hosts") {
        return (!hosts.is_empty()).then(|| on("hosts", hosts));
    }
    let expressions = acls
        .values(names, "path_regex")
        .filter(|it| !it.is_empty())?;
    let each = expressions
        .iter()
        .map(|expression| paths(expression.as_str()?));
    Some(on("paths", each.collect::<Option<Vec<_>>>()?.concat()))
}

fn carry_pattern(line: &Line, draft: &mut Draft) -> Result<(), (Gravity, &'static str)> {
    let words = line.rest(usize::from(matches!(line.word(0), "-i" | "+i")));
    let minutes = |index: usize| {
        words
            .get(index)?
            .parse::<u32>()
            .ok()
            .map(|it| it.min(10 * 365 * 24 * 60))
    };
    let (Some(pattern), Some(least), Some(most)) = (words.first(), minutes(1), minutes(3)) else {
        return Err((Gravity::Setting, "it is not understood"));
    };
    if pattern == "." || pattern == ".*" {
        draft.set("cache.max_heuristic_lifetime", format!("{most}m"), line);
        return (least == 0).then_some(()).ok_or((
            Gravity::Setting,
            "its minimum is not kept, as it would override every site's own word",
        ));
    }
    if pattern.starts_with("^ftp:")
        || pattern.starts_with("^gopher:")
        || pattern.contains("cgi-bin") && most == 0
    {
        return Err((
            Gravity::Needless,
            "it is Squid's default, for other protocols or for what states no lifetime",
        ));
    }
    let effect = match (least, most) {
        (0, 0) => ("cache", "revalidate".to_owned()),
        (0, _) => {
            return Err((
                Gravity::Setting,
                "guessed lifetimes have one limit for all, cache.max_heuristic_lifetime",
            ));
        }
        _ => ("min_lifetime", format!("{least}m")),
    };
    let paths = posix::translate(pattern, false)
        .ok()
        .and_then(|expression| paths(&expression));
    let mut rule = on(
        "paths",
        paths.ok_or((Gravity::Setting, "its pattern is not one of simple paths"))?,
    );
    rule.insert(effect.0.to_owned(), Value::from(effect.1));
    draft.add_cache_rule(rule, line);
    Ok(())
}

/// The patterns with stars that match the paths which an expression does, in the case that it is
/// written in. `None` if it is too rich for that, or is about hosts or queries.
fn paths(expression: &str) -> Option<Vec<String>> {
    let mut parser = ParserBuilder::new()
        .unicode(false)
        .utf8(false)
        .dot_matches_new_line(true)
        .build();
    let parsed = parser.parse(expression.trim_start_matches("(?i)")).ok()?;
    let mut found = Vec::new();
    for text in spellings(&parsed)? {
        let head = text
            .strip_prefix(START)
            .map_or_else(|| format!("*{text}"), str::to_owned);
        let path = head
            .strip_suffix(END)
            .map_or_else(|| format!("{head}*"), str::to_owned);
        let path = path.replace("**", "*");
        // A rule's path has no query, so one that only allows for a query is covered by the others.
        if path.contains('?') {
            continue;
        }
        if !path.starts_with(['/', '*']) || path.contains([START, END, ':']) {
            return None;
        }
        found.push(path);
    }
    (!found.is_empty()).then_some(found)
}

fn spellings(hir: &Hir) -> Option<Vec<String>> {
    let is_any = |hir: &Hir| matches!(hir.kind(), HirKind::Class(Class::Bytes(class)) if class.ranges().iter().any(|it| it.len() > 200));
    let found = match hir.kind() {
        HirKind::Empty => vec![String::new()],
        HirKind::Look(Look::Start) => vec![START.into()],
        HirKind::Look(Look::End) => vec![END.into()],
        HirKind::Literal(text) => vec![
            String::from_utf8(text.0.to_vec())
                .ok()
                .filter(|it| !it.contains('*'))?,
        ],
        // Mostly a dot whose backslash was forgotten.
        HirKind::Class(_) if is_any(hir) => vec![".".to_owned()],
        HirKind::Class(Class::Bytes(class)) => {
            let bytes = class.iter().flat_map(|range| range.start()..=range.end());
            bytes
                .map(|byte| {
                    (byte.is_ascii_graphic() && byte != b'*').then(|| char::from(byte).into())
                })
                .collect::<Option<_>>()?
        }
        HirKind::Capture(group) => spellings(&group.sub)?,
        HirKind::Repetition(repeated) if is_any(&repeated.sub) && repeated.max.is_none() => {
            vec!["*".to_owned()]
        }
        HirKind::Repetition(repeated) if (repeated.min, repeated.max) == (0, Some(1)) => {
            [vec![String::new()], spellings(&repeated.sub)?].concat()
        }
        HirKind::Alternation(options) => options
            .iter()
            .map(spellings)
            .collect::<Option<Vec<_>>>()?
            .concat(),
        HirKind::Concat(parts) => parts.iter().try_fold(vec![String::new()], |heads, part| {
            let tails =
                spellings(part).filter(|tails| heads.len() * tails.len() <= MAX_PATTERNS)?;
            Some(
                heads
                    .iter()
                    .flat_map(|head| tails.iter().map(move |tail| format!("{head}{tail}")))
                    .collect(),
            )
        })?,
        _ => return None,
    };
    (found.len() <= MAX_PATTERNS).then_some(found)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_simple_expression_becomes_its_paths() {
        for (expression, expected) in [
            (r"\.(deb|rpm)(\?.*)?$", Some("*.deb *.rpm")),
            (
                r"/Packages(|\.[gx]z)$",
                Some("*/Packages */Packages.gz */Packages.xz"),
            ),
            (r"^/pool/.*\.tar", Some("/pool/*.tar*")),
            (r"^http://a\.test/", None),
            (r"\.[0-9]+$", None),
            (r"\?", None),
        ] {
            assert_eq!(
                paths(expression).map(|it| it.join(" ")).as_deref(),
                expected,
                "{expression}"
            );
        }
    }
}
