//! Rules for package managers: indexes are always revalidated, and immutable files may live long.

use serde::{Deserialize, Serialize};

use super::rules::{Mode, Rule};
use crate::base::units::Span;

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

/// Patterns, separated by spaces.
struct Layout {
    indexes: &'static str,
    /// Where index paths have no telling shape, the client's name stands in for one.
    agents: &'static str,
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
        let (indexes, agents, immutable) = match self {
            Self::Apt => (
                "*/InRelease */Release */Release.gpg */Packages */Packages.gz */Packages.xz */Packages.bz2 \
                 */Packages.zst */Packages.lz4 */Sources */Sources.gz */Sources.xz */Sources.bz2 */dists/*/Packages* \
                 */dists/*/Sources* */dists/*/Contents-* */dists/*/i18n/* */dists/*/dep11/* */dists/*/cnf/*",
                "",
                "*/by-hash/* */pool/*.deb */pool/*.udeb */pool/*.ddeb */pool/*.dsc */pool/*.tar.* */pool/*.diff.gz",
            ),
            Self::Dnf => (
                "*/repodata/*",
                "",
                "*.rpm *.drpm */repodata/*-primary.* */repodata/*-filelists.*",
            ),
            Self::Apk => ("*/APKINDEX.tar.gz", "", "*-r*.apk"),
            Self::Pacman => (
                "*/os/*.db */os/*.db.* */os/*.files */os/*.files.* */lastsync",
                "",
                "*.pkg.tar.*",
            ),
            Self::Pypi => (
                "*/simple/ */simple/*/ */pypi/*/json",
                "",
                "*.whl *.whl.metadata */packages/*.tar.gz",
            ),
            Self::Npm => ("*", "npm/* pnpm/* yarn/* Bun/*", "*/-/*.tgz"),
            Self::Crates => ("*", "cargo*", "*.crate */crates/*/download"),
            Self::Oci => (
                "/v2/*/manifests/* /v2/*/tags/list",
                "",
                "/v2/*/blobs/sha256:* /v2/*/manifests/sha256:* */blobs/sha256/*/data",
            ),
        };
        Layout {
            indexes,
            agents,
            immutable,
        }
    }
}

pub fn rules(strict: &[Preset], long_lived: &[Preset]) -> Vec<Rule> {
    let list = |patterns: &str| patterns.split_whitespace().map(str::to_owned).collect();
    let indexes = strict
        .iter()
        .map(|preset| preset.layout())
        .map(|layout| Rule {
            paths: list(layout.indexes),
            except_paths: list(layout.immutable),
            agents: list(layout.agents),
            cache: Some(Mode::Revalidate),
            ..Rule::default()
        });
    let files = long_lived.iter().map(|preset| Rule {
        paths: list(preset.layout().immutable),
        min_lifetime: Some(Span::hours(365 * 24)),
        ..Rule::default()
    });
    indexes.chain(files).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::semantics::rules::Treatment;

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
                Treatment::default().and(rules, &format!("http://m.test{path}"), agent)
            };
            let (strict, both) = (rules(&Preset::ALL, &[]), rules(&[preset], &[preset]));

            assert_eq!(of(&strict, index).mode, Some(Mode::Revalidate), "{index}");
            assert_eq!(of(&strict, file), Treatment::default(), "{file}");
            assert_eq!(of(&both, index).longest_lifetime_ms(), 0, "{index}");
            assert_eq!(
                (of(&both, file).mode, of(&both, file).min_lifetime.is_some()),
                (None, true),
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
            let treatment =
                Treatment::default().and(&all, &format!("http://a.test{path}"), "Mozilla/5.0");
            assert_eq!(treatment, Treatment::default(), "{path}");
        }
    }
}
