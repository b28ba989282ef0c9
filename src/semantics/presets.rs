//! Rules for package managers: indexes are always revalidated, and immutable files may live long.
//!
//! Presets apply on any host, so their patterns must not match ordinary sites. A path that looks
//! like both an index and an immutable file is the latter.

use std::sync::LazyLock;

use aho_corasick::AhoCorasick;
use serde::{Deserialize, Serialize};

use super::rules::{Mode, Rule, Subject};
use crate::base::pattern::glob;
use crate::base::units::Span;

pub const IMMUTABLE_LIFETIME: Span = Span::hours(365 * 24);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Preset {
    Apt,
    Dnf,
    Apk,
    Pacman,
    Pypi,
    Npm,
    Crates,
    Oci,
}

/// How to recognise one kind of repository. Each field holds patterns, separated by spaces.
struct Layout {
    /// Paths whose content changes. A stale one may name files that are gone.
    indexes: &'static str,
    /// Where index paths have no telling shape, the client's name stands in for one.
    agents: &'static str,
    /// Paths that hold a version or a digest.
    immutable: &'static str,
}

impl Preset {
    pub const ALL: [Self; 8] = [
        Self::Apt,
        Self::Dnf,
        Self::Apk,
        Self::Pacman,
        Self::Pypi,
        Self::Npm,
        Self::Crates,
        Self::Oci,
    ];

    fn layout(self) -> Layout {
        match self {
            Self::Apt => Layout {
                indexes: "*/InRelease */Release */Release.gpg \
                    */Packages */Packages.gz */Packages.xz */Packages.bz2 \
                    */Packages.zst */Packages.lz4 \
                    */Sources */Sources.gz */Sources.xz */Sources.bz2 \
                    */dists/*/Packages* */dists/*/Sources* */dists/*/Contents-* \
                    */dists/*/i18n/* */dists/*/dep11/* */dists/*/cnf/*",
                agents: "",
                immutable: "*/by-hash/* */pool/*.deb */pool/*.udeb */pool/*.ddeb \
                    */pool/*.dsc */pool/*.tar.* */pool/*.diff.gz",
            },
            Self::Dnf => Layout {
                indexes: "*/repodata/*",
                agents: "",
                immutable: "*.rpm *.drpm */repodata/*-primary.* */repodata/*-filelists.*",
            },
            Self::Apk => Layout {
                indexes: "*/APKINDEX.tar.gz",
                agents: "",
                immutable: "*-r*.apk",
            },
            Self::Pacman => Layout {
                indexes: "*/os/*.db */os/*.db.* */os/*.files */os/*.files.* */lastsync",
                agents: "",
                immutable: "*.pkg.tar.*",
            },
            Self::Pypi => Layout {
                indexes: "*/simple/ */simple/*/ */pypi/*/json",
                agents: "",
                immutable: "*.whl *.whl.metadata */packages/*.tar.gz",
            },
            Self::Npm => Layout {
                indexes: "*",
                agents: "npm/* pnpm/* yarn/* Bun/*",
                immutable: "*/-/*.tgz",
            },
            Self::Crates => Layout {
                indexes: "*",
                agents: "cargo*",
                immutable: "*.crate */crates/*/download",
            },
            Self::Oci => Layout {
                indexes: "/v2/*/manifests/* /v2/*/tags/list",
                agents: "",
                immutable: "/v2/*/blobs/sha256:* /v2/*/manifests/sha256:* */blobs/sha256/*/data",
            },
        }
    }

    fn index_rule(self) -> Rule {
        let layout = self.layout();
        Rule {
            paths: patterns(layout.indexes),
            except_paths: patterns(layout.immutable),
            agents: patterns(layout.agents),
            cache: Some(Mode::Revalidate),
            ..Rule::default()
        }
    }

    fn immutable_rule(self) -> Rule {
        Rule {
            paths: patterns(self.layout().immutable),
            min_lifetime: Some(IMMUTABLE_LIFETIME),
            ..Rule::default()
        }
    }
}

/// Rules that revalidate the indexes of `strict`, and keep the immutable files of `long_lived`.
pub fn rules(strict: &[Preset], long_lived: &[Preset]) -> Vec<Rule> {
    let indexes = strict.iter().map(|preset| preset.index_rule());
    let files = long_lived.iter().map(|preset| preset.immutable_rule());
    let rules: Vec<Rule> = indexes.chain(files).collect();
    // A rule without paths would match everything.
    debug_assert!(rules.iter().all(|rule| !rule.paths.is_empty()));
    rules
}

/// Rules that match what these presets keep for outages, and have no other effect. A registry's
/// answers depend on tokens, so they are left to the services.
pub fn kept_for_outages(presets: &[Preset]) -> Vec<Rule> {
    let packages = presets.iter().filter(|&&preset| preset != Preset::Oci);
    packages
        .flat_map(|preset| [preset.index_rule(), preset.immutable_rule()])
        .collect()
}

/// False only if no preset's rule matches. Most responses are thus spared a hundred patterns.
pub fn may_match(subject: Subject) -> bool {
    static CLUES: LazyLock<Clues> = LazyLock::new(Clues::new);
    CLUES.in_paths.is_match(subject.path)
        || CLUES.agents.iter().any(|agent| glob(agent, subject.agent))
}

/// Whatever a preset matches has one of these.
struct Clues {
    /// The longest run without a star from each pattern.
    in_paths: AhoCorasick,
    agents: Vec<String>,
}

impl Clues {
    fn new() -> Self {
        let mut runs = Vec::new();
        let mut agents = Vec::new();
        for rule in rules(&Preset::ALL, &Preset::ALL) {
            if rule.agents.is_empty() {
                let longest_run = |pattern: &String| {
                    let run = pattern.split('*').max_by_key(|run| run.len());
                    run.unwrap_or_default().to_owned()
                };
                runs.extend(rule.paths.iter().map(longest_run));
            }
            agents.extend(rule.agents);
        }
        Self {
            in_paths: AhoCorasick::new(runs).expect("the patterns are few and short"),
            agents,
        }
    }
}

/// Whether its path shows a URL to be a package index.
pub fn is_index(url: &str) -> bool {
    static INDEXES: LazyLock<Vec<Rule>> = LazyLock::new(|| rules(&Preset::ALL, &[]));
    let subject = Subject::new(url, "");
    INDEXES.iter().any(|rule| rule.matches(subject))
}

/// A client goes on without such a file only after a 404, as apt does from `InRelease` to `Release`.
pub fn is_optional_signature(url: &str) -> bool {
    ["/InRelease", "/Release.gpg", ".asc", ".sig"]
        .iter()
        .any(|ending| url.ends_with(ending))
}

fn patterns(list: &str) -> Vec<String> {
    list.split_whitespace().map(str::to_owned).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::semantics::rules::Treatment;

    #[test]
    fn the_quick_test_passes_whatever_a_pattern_matches_and_no_ordinary_page() {
        for rule in rules(&Preset::ALL, &Preset::ALL) {
            let agents = rule.agents.iter().map(String::as_str);
            for agent in agents.chain(rule.agents.is_empty().then_some("")) {
                for (path, filling) in rule
                    .paths
                    .iter()
                    .flat_map(|path| [(path, ""), (path, "/x")])
                {
                    let url = format!("http://a/{}", path.replace('*', filling));
                    let agent = agent.replace('*', filling);
                    assert!(may_match(Subject::new(&url, &agent)), "{url} {agent}");
                }
            }
        }
        assert!(!may_match(Subject::new(
            "http://a/news/today.html",
            "Mozilla/5.0"
        )));
    }

    #[test]
    fn each_preset_revalidates_its_index_and_keeps_its_files() {
        for (preset, agent, index, file) in [
            (
                Preset::Apt,
                "",
                "/debian/dists/stable/InRelease",
                "/debian/pool/main/h/hello/hello_2.10-3_amd64.deb",
            ),
            (
                Preset::Apt,
                "",
                "/dists/s/main/binary-all/Packages.xz",
                "/dists/s/main/i18n/by-hash/SHA256/ab12",
            ),
            (
                Preset::Dnf,
                "",
                "/9/os/repodata/repomd.xml",
                "/9/os/Packages/b/bash-5.1.8-9.el9.x86_64.rpm",
            ),
            (
                Preset::Apk,
                "",
                "/v3.20/main/x86_64/APKINDEX.tar.gz",
                "/v3.20/main/x86_64/musl-1.2.5-r0.apk",
            ),
            (
                Preset::Pacman,
                "",
                "/core/os/x86_64/core.db",
                "/core/os/x86_64/bash-5.2-1-x86_64.pkg.tar.zst",
            ),
            (
                Preset::Pypi,
                "",
                "/simple/six/",
                "/packages/d9/5a/six-1.16.0-py2.py3-none-any.whl",
            ),
            (
                Preset::Npm,
                "npm/11.0.0 node/v20",
                "/left-pad",
                "/left-pad/-/left-pad-1.3.0.tgz",
            ),
            (
                Preset::Crates,
                "cargo/1.95.0",
                "/it/oa/itoa",
                "/crates/itoa/1.0.0/download",
            ),
            (
                Preset::Oci,
                "",
                "/v2/library/debian/manifests/latest",
                "/v2/library/debian/blobs/sha256:ab12",
            ),
        ] {
            let of = |rules: &[Rule], path| {
                let url = format!("http://m.test{path}");
                Treatment::default().and(rules, Subject::new(&url, agent))
            };
            let strict = rules(&Preset::ALL, &[]);
            let both = rules(&[preset], &[preset]);

            assert_eq!(of(&strict, index).mode, Some(Mode::Revalidate), "{index}");
            assert_eq!(of(&strict, file), Treatment::default(), "{file}");
            assert_eq!(of(&both, index).longest_lifetime_ms(), 0, "{index}");
            assert_eq!(of(&both, file).mode, None, "{file}");
            assert_eq!(
                of(&both, file).min_lifetime,
                Some(Span::hours(8760)),
                "{file}"
            );
        }
    }

    #[test]
    fn ordinary_sites_are_left_alone() {
        let all = rules(&Preset::ALL, &Preset::ALL);
        for path in [
            "/",
            "/index.html",
            "/app.js",
            "/docs/Release-notes.html",
            "/pool/photo.jpg",
        ] {
            let url = format!("http://a.test{path}");
            let treatment = Treatment::default().and(&all, Subject::new(&url, "Mozilla/5.0"));
            assert_eq!(treatment, Treatment::default(), "{path}");
        }
    }
}
