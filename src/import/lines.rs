//! The directives of a squid.conf, with its includes in their places.

use std::cell::Cell;
use std::fmt;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};

use crate::config::read_text;

/// As in Squid.
const DEEPEST_INCLUDE: usize = 16;
const MAX_LINES: usize = 1_000_000;

pub struct Line {
    file: PathBuf,
    number: usize,
    pub name: String,
    /// A file's name keeps its quotes.
    pub words: Vec<String>,
    /// Whether something has carried it over, or has said why not.
    is_taken: Cell<bool>,
}

impl Line {
    pub fn word(&self, index: usize) -> &str {
        self.words.get(index).map_or("", String::as_str)
    }

    pub fn rest(&self, from: usize) -> &[String] {
        self.words.get(from..).unwrap_or_default()
    }

    /// The value of a word such as `login=VALUE`.
    pub fn option(&self, names: &[&str]) -> Option<&str> {
        let mut pairs = self.words.iter().filter_map(|word| word.split_once('='));
        pairs
            .find(|(name, _)| names.contains(name))
            .map(|(_, value)| value.trim_matches('"'))
    }

    /// One that the line names. The config is to work from any folder.
    pub fn path(&self, written: &str) -> PathBuf {
        let path = self
            .file
            .parent()
            .unwrap_or(Path::new(""))
            .join(written.trim_matches(['"', '\'']));
        std::path::absolute(&path).unwrap_or(path)
    }

    pub fn place(&self) -> String {
        format!("{}:{}", self.file.display(), self.number)
    }

    pub fn is_taken(&self) -> bool {
        self.is_taken.get()
    }
}

impl fmt::Display for Line {
    /// Helpers and peers take passwords among their words, so only harmless lines are shown whole.
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let is_harmless = self.name.ends_with("_access")
            || matches!(
                &*self.name,
                "never_direct" | "refresh_pattern" | "ssl_bump" | "cache" | "delay_parameters"
            );
        let shown = if is_harmless {
            self.words.len()
        } else if self.word(0).parse::<f64>().is_ok() && matches!(self.word(1), "KB" | "MB" | "GB")
        {
            2
        } else {
            usize::from(self.name != "cachemgr_passwd")
        };
        write!(out, "{}: {}", self.place(), self.name)?;
        self.words
            .iter()
            .take(shown)
            .try_for_each(|word| write!(out, " {word}"))
    }
}

/// Those with one of these names, in order. They then count as dealt with.
pub fn take<'a>(lines: &'a [Line], names: &[&str]) -> Vec<&'a Line> {
    let named = lines
        .iter()
        .filter(|line| names.contains(&line.name.as_str()));
    named.inspect(|line| line.is_taken.set(true)).collect()
}

pub fn read(path: &Path) -> anyhow::Result<Vec<Line>> {
    let mut lines = Vec::new();
    read_into(path, 0, &mut lines)?;
    Ok(lines)
}

fn read_into(path: &Path, depth: usize, lines: &mut Vec<Line>) -> anyhow::Result<()> {
    ensure!(
        depth <= DEEPEST_INCLUDE,
        "{} is included too deeply, perhaps by itself",
        path.display()
    );
    // Whether each `if` that is open holds.
    let mut conditions: Vec<bool> = Vec::new();
    for (number, text) in joined(&read_text(path)?) {
        let mut words = split(&text).into_iter();
        let Some(name) = words.next() else { continue };
        let line = Line {
            file: path.to_owned(),
            number,
            name,
            words: words.collect(),
            is_taken: Cell::new(false),
        };
        match line.name.as_str() {
            "if" => conditions.push(holds(&line)?),
            "else" | "endif" => {
                let last = conditions
                    .pop()
                    .with_context(|| format!("{line} has no if"))?;
                conditions.extend((line.name == "else").then_some(!last));
            }
            _ if conditions.contains(&false) => {}
            "include" => {
                for file in included(&line)? {
                    read_into(&file, depth + 1, lines).with_context(|| line.place())?;
                }
            }
            _ => lines.push(line),
        }
        ensure!(
            lines.len() <= MAX_LINES,
            "there are more than {MAX_LINES} directives"
        );
    }
    Ok(())
}

/// A backslash at its end joins a line to the next. Each comes with the number of its first.
fn joined(text: &str) -> Vec<(usize, String)> {
    let mut found: Vec<(usize, String)> = Vec::new();
    let mut goes_on = false;
    let text = text.replace("\r\n", "\n");
    for (line, number) in text.split(['\n', '\r']).map(str::trim).zip(1..) {
        if line.is_empty() || line.starts_with('#') {
            continue;
        }
        let content = line.strip_suffix('\\');
        match found.last_mut().filter(|_| goes_on) {
            Some((_, earlier)) => *earlier += content.unwrap_or(line),
            None => found.push((number, content.unwrap_or(line).to_owned())),
        }
        goes_on = content.is_some();
    }
    found
}

/// A word that starts with `#` begins a comment.
fn split(text: &str) -> Vec<String> {
    let mut words = Vec::new();
    let mut rest = text.trim_start();
    while !rest.is_empty() && !rest.starts_with('#') {
        let closing = rest
            .strip_prefix('"')
            .and_then(|inner| inner.find('"'))
            .map(|at| at + 2);
        let end = closing
            .or_else(|| rest.find(char::is_whitespace))
            .unwrap_or(rest.len());
        words.push(rest[..end].to_owned());
        rest = rest[end..].trim_start();
    }
    words
}

/// As for Squid's first worker.
fn holds(line: &Line) -> anyhow::Result<bool> {
    let condition = line.words.concat().replace("${process_number}", "1");
    match (condition.as_str(), condition.split_once('=')) {
        ("true", _) => Ok(true),
        ("false", _) => Ok(false),
        (_, Some((left, right))) => Ok(left == right),
        _ => bail!("{line}: its condition is not understood"),
    }
}

/// A pattern that matches nothing is no error, and a plain name is.
fn included(line: &Line) -> anyhow::Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for word in &line.words {
        let path = line.path(word);
        if !word.contains(['*', '?', '[']) {
            files.push(path);
            continue;
        }
        let options = glob::MatchOptions {
            require_literal_leading_dot: true,
            ..glob::MatchOptions::new()
        };
        for file in
            glob::glob_with(&path.to_string_lossy(), options).with_context(|| line.to_string())?
        {
            files.push(file.with_context(|| line.to_string())?);
        }
    }
    Ok(files)
}
