//! Holds the source tree to its layers: no import points up, and no files import each other in a
//! circle. Test code is exempt, as it may build its inputs from any layer.

mod imports;

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use self::imports::{Imports, Sources};

/// From the bottom. A folder may import only from those before it. docs/architecture.md says what
/// each is for.
const LAYERS: &[&str] = &[
    "base",
    "semantics",
    "services",
    "learn",
    "policy",
    "predict",
    "plan",
    "config",
    "acl",
    "telemetry",
    "link",
    "upstream",
    "store",
    "cache",
    "proxy",
    "server",
    "stats",
    "training",
    "prefetch",
    "prefill",
    "admin",
    "simulate",
    "import",
    "cli",
    "main.rs",
];

fn project() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

fn folder(file: &str) -> &str {
    file.split('/').next().unwrap()
}

fn layer(file: &str) -> usize {
    let position = LAYERS.iter().position(|&name| name == folder(file));
    position.unwrap_or_else(|| panic!("src/{file} is in no layer: add its folder to LAYERS"))
}

fn upward(imports: &Imports) -> Vec<String> {
    let mut found = Vec::new();
    for (file, imported) in imports {
        let own = layer(file);
        for other in imported.iter().filter(|other| layer(other) > own) {
            found.push(format!("{file} -> {other}"));
        }
    }
    found
}

/// One circle for each import that closes one.
fn circles(imports: &Imports) -> Vec<String> {
    fn visit<'a>(
        file: &'a str,
        imports: &'a Imports,
        trail: &mut Vec<&'a str>,
        seen: &mut BTreeSet<&'a str>,
        found: &mut Vec<String>,
    ) {
        if let Some(start) = trail.iter().position(|&earlier| earlier == file) {
            found.push(format!("{} -> {file}", trail[start..].join(" -> ")));
        } else if seen.insert(file) {
            trail.push(file);
            for imported in &imports[file] {
                visit(imported, imports, trail, seen, found);
            }
            trail.pop();
        }
    }

    let mut seen = BTreeSet::new();
    let mut found = Vec::new();
    for file in imports.keys() {
        visit(file, imports, &mut Vec::new(), &mut seen, &mut found);
    }
    found
}

fn our_imports() -> Imports {
    imports::of(&imports::read(&project().join("src")))
}

#[test]
fn no_import_points_up() {
    let found = upward(&our_imports());
    assert!(found.is_empty(), "\n{}", found.join("\n"));
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    let found = circles(&our_imports());
    assert!(found.is_empty(), "\n{}", found.join("\n"));
}

#[test]
fn every_file_opens_with_its_job() {
    let sources = imports::read(&project().join("src"));
    let silent: Vec<_> = sources
        .iter()
        .filter(|(_, text)| !text.starts_with("//!"))
        .map(|(file, _)| file)
        .collect();
    assert!(silent.is_empty(), "{silent:?}");
}

#[test]
fn the_architecture_page_lists_the_layers_in_their_order() {
    let page = std::fs::read_to_string(project().join("docs/architecture.md")).unwrap();
    let listed: Vec<_> = page
        .lines()
        .filter_map(|line| Some(line.strip_prefix("| `")?.split_once("/` |")?.0))
        .collect();
    assert_eq!(listed, LAYERS[..LAYERS.len() - 1]);
}

/// A small tree in which `base/a.rs` holds `text`.
fn example(text: &str) -> Imports {
    let files = [
        ("main.rs", "mod base; mod cli;"),
        ("base/mod.rs", "mod a; mod b; pub use self::b::B;"),
        ("base/a.rs", text),
        ("base/b.rs", "use super::a::A; pub struct B;"),
        ("cli/mod.rs", "pub struct Cli;"),
    ];
    let sources: Sources = BTreeMap::from(files.map(|(file, text)| (file.into(), text.into())));
    imports::of(&sources)
}

#[test]
fn an_upward_import_is_found_however_it_is_written() {
    for text in [
        "use crate::cli::Cli;",
        "use crate::{cli::{self as commands}};",
        "pub use super::super::cli::*;",
        "fn f(_: Vec<crate::cli::Cli>) {}",
        "fn f() { println!(\"{:?}\", [crate::cli::Cli]); }",
        "mod inner { use super::super::super::cli; }",
    ] {
        assert_eq!(
            upward(&example(text)),
            ["base/a.rs -> cli/mod.rs"],
            "{text}"
        );
    }
    assert!(upward(&example("#[cfg(test)] mod tests { use crate::cli; }")).is_empty());
}

#[test]
fn a_circle_is_found_through_a_re_export() {
    assert_eq!(
        circles(&example("use super::B;")),
        ["base/a.rs -> base/b.rs -> base/a.rs"]
    );
    assert!(circles(&example("pub struct A;")).is_empty());
}
