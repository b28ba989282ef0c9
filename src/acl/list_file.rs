//! A file or a folder of host names, which is read again when it has changed.
//!
//! Requests never wait for that: they use the old names until the new ones are whole.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, anyhow, ensure};
use arc_swap::ArcSwap;
use parking_lot::Mutex;

use super::list_line::{self, Skip};
use crate::base::host_set::{Coverage, HostSet, HostSetBuilder};
use crate::base::lines::Lines;
use crate::base::units::counted;

/// 400 MB of hashes.
const MAX_NAMES: usize = 50_000_000;
const MAX_FILES: usize = 10_000;
/// It also ends a circle of links.
const DEEPEST_FOLDER: usize = 8;
/// What lies beside the names in published folders, and what editors and downloads leave.
const OTHER_STEMS: [&str; 9] = [
    "",
    "readme",
    "license",
    "licence",
    "copyright",
    "urls",
    "expressions",
    "usage",
    "global_usage",
];
const OTHER_ENDINGS: [&str; 11] = [
    "~",
    "#",
    ".tmp",
    ".part",
    ".bak",
    ".old",
    ".orig",
    ".save",
    ".dpkg-old",
    ".db",
    "_expression",
];

/// What a name without a leading dot covers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    /// All below it too.
    Published,
    /// Itself alone, as in `dstdomain`.
    Squid,
}

pub struct ListFile {
    pub path: PathBuf,
    pub dialect: Dialect,
    /// For a block page, which is not to show the path.
    pub name: Arc<str>,
    names: ArcSwap<HostSet>,
    watch: Mutex<Watch>,
}

struct Watch {
    /// When it was last read, well or not.
    read: Stamp,
    /// At the last look.
    seen: Stamp,
}

/// Of each file: its inode, size and time of change. `None` if they cannot be listed.
type Stamp = Option<Vec<[i64; 4]>>;

impl ListFile {
    /// Also gives a summary for the operator.
    pub fn open(path: &Path, dialect: Dialect) -> anyhow::Result<(Self, String)> {
        let stamp = stamp(path);
        let (names, summary) = read(path, dialect)?;
        if is_empty(&stamp) {
            tracing::warn!("{}", emptiness(path));
        }
        let list = Self {
            path: path.to_owned(),
            dialect,
            name: path
                .file_name()
                .unwrap_or_default()
                .to_string_lossy()
                .into(),
            names: ArcSwap::from_pointee(names),
            watch: Mutex::new(Watch {
                read: stamp.clone(),
                seen: stamp,
            }),
        };
        Ok((list, summary))
    }

    pub fn contains(&self, host: &str) -> bool {
        self.names.load().contains(host)
    }

    /// Blocks. `None` unless it has changed, and has then stayed the same since the last call: a
    /// file that is still being written is not read.
    pub fn refresh(&self) -> Option<anyhow::Result<String>> {
        let mut watch = self.watch.try_lock()?;
        let now = stamp(&self.path);
        let is_settled = std::mem::replace(&mut watch.seen, now.clone()) == now;
        if !is_settled || watch.read == now {
            return None;
        }
        watch.read = now;
        if is_empty(&watch.read) {
            return Some(Err(emptiness(&self.path)));
        }
        Some(read(&self.path, self.dialect).map(|(names, summary)| {
            self.names.store(Arc::new(names));
            summary
        }))
    }
}

/// That is what a failed download leaves.
fn is_empty(stamp: &Stamp) -> bool {
    let has_no_bytes = |files: &Vec<[i64; 4]>| files.iter().all(|[_, size, ..]| *size == 0);
    stamp.as_ref().is_some_and(has_no_bytes)
}

fn emptiness(path: &Path) -> anyhow::Error {
    anyhow!(
        "{} is empty; if that is meant, put a comment in it",
        path.display()
    )
}

fn stamp(path: &Path) -> Stamp {
    let of_file = |file: &PathBuf| {
        let it = file.metadata().ok()?;
        Some([
            it.ino() as i64,
            it.size() as i64,
            it.ctime(),
            it.ctime_nsec(),
        ])
    };
    files(path).ok()?.iter().map(of_file).collect()
}

fn files(path: &Path) -> anyhow::Result<Vec<PathBuf>> {
    let mut found = Vec::new();
    let mut waiting = vec![(path.to_owned(), 0)];
    while let Some((path, depth)) = waiting.pop() {
        let unreadable = || format!("cannot read {}", path.display());
        let metadata = path.metadata().with_context(unreadable)?;
        if metadata.is_file() {
            found.push(path);
            continue;
        }
        ensure!(
            metadata.is_dir(),
            "{} is neither a file nor a folder",
            path.display()
        );
        ensure!(
            depth < DEEPEST_FOLDER,
            "{} lies too deep in folders",
            path.display()
        );
        for entry in fs::read_dir(&path).with_context(unreadable)? {
            let entry = entry.with_context(unreadable)?;
            if may_hold_names(&entry.file_name().to_string_lossy().to_lowercase()) {
                waiting.push((entry.path(), depth + 1));
            }
            ensure!(
                found.len() + waiting.len() <= MAX_FILES,
                "{} has too many files",
                path.display()
            );
        }
    }
    found.sort();
    Ok(found)
}

fn may_hold_names(file: &str) -> bool {
    let stem = file.split('.').next().unwrap_or(file);
    !OTHER_STEMS.contains(&stem) && !OTHER_ENDINGS.iter().any(|ending| file.ends_with(ending))
}

/// The count of each reason, and where it was first met.
type Skipped = BTreeMap<Skip, (u64, String)>;

fn read(path: &Path, dialect: Dialect) -> anyhow::Result<(HostSet, String)> {
    let mut names = HostSetBuilder::default();
    let mut skipped = Skipped::new();
    for file in files(path)? {
        read_file(&file, dialect, &mut names, &mut skipped)
            .with_context(|| format!("cannot read {}", file.display()))?;
    }
    let mut summary = format!("{} has {}", path.display(), counted(names.len(), "name"));
    for (reason, (count, first)) in &skipped {
        summary += &format!(
            "; {} skipped as {reason}, first at {first}",
            counted(count, "line")
        );
    }
    ensure!(names.len() > 0 || skipped.is_empty(), "{summary}");
    Ok((names.finish(), summary))
}

fn read_file(
    file: &Path,
    dialect: Dialect,
    names: &mut HostSetBuilder,
    skipped: &mut Skipped,
) -> anyhow::Result<()> {
    let mut lines = Lines::open(File::open(file)?)?;
    let mut has_begun = false;
    let mut is_adblock = false;
    for number in 1_u64.. {
        let Some(line) = lines.next()? else { break };
        let text = line.text.trim_start_matches(['\u{feff}', ' ']);
        ensure!(
            !text.contains('\0'),
            "it is not text; unpack an archive into a folder"
        );
        ensure!(
            has_begun || !text.starts_with('<'),
            "it is a web page, and not a list"
        );
        has_begun |= !text.is_empty();
        is_adblock |= text.starts_with("[Adblock");
        let add_domain = |name: &str, _| names.add(name, Coverage::ItselfAndBelow);
        let parsed = match dialect {
            Dialect::Published if is_adblock => list_line::parse_adblock(text, add_domain),
            Dialect::Published => list_line::parse(text, add_domain),
            Dialect::Squid => list_line::parse_bare(text, |name, stated| names.add(name, stated)),
        };
        if let Err(reason) = parsed {
            skipped
                .entry(reason)
                .or_insert_with(|| (0, format!("{}:{number}", file.display())))
                .0 += 1;
        }
        ensure!(
            names.len() <= MAX_NAMES,
            "it has more than {MAX_NAMES} names"
        );
    }
    Ok(())
}

/// The lists of one config. Each is read once, however many rules name it.
#[derive(Default)]
pub struct ListFiles {
    pub files: Vec<Arc<ListFile>>,
    pub summaries: Vec<String>,
}

impl ListFiles {
    pub fn open(
        &mut self,
        paths: &[PathBuf],
        dialect: Dialect,
    ) -> anyhow::Result<Vec<Arc<ListFile>>> {
        paths
            .iter()
            .map(|path| self.open_one(path, dialect))
            .collect()
    }

    fn open_one(&mut self, path: &Path, dialect: Dialect) -> anyhow::Result<Arc<ListFile>> {
        if let Some(known) = self
            .files
            .iter()
            .find(|it| it.path == path && it.dialect == dialect)
        {
            return Ok(known.clone());
        }
        let (list, summary) = ListFile::open(path, dialect)?;
        let list = Arc::new(list);
        self.files.push(list.clone());
        self.summaries.push(summary);
        Ok(list)
    }
}
