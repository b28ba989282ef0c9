//! The names of images and platforms, as people write them for Docker.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize, Serializer};

use super::registry::{Reference, Repository};
use crate::base::units::written_as_text;
use crate::semantics::url::Url;

const DOCKER_HUB: &str = "docker.io";
const DOCKER_HUB_REGISTRY: &str = "registry-1.docker.io";

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Image {
    pub repository: Repository,
    /// `None` where only the repository is named.
    pub reference: Option<Reference>,
}

impl Image {
    /// Whether `other` is this one, or any of its repository if this has no tag. A name does not
    /// say which scheme its registry speaks.
    pub fn covers(&self, other: &Self) -> bool {
        self.registry() == other.registry()
            && self.repository.name == other.repository.name
            && (self.reference.is_none() || self.reference == other.reference)
    }

    fn registry(&self) -> &str {
        match self.repository.site.split_once("://") {
            Some((_, DOCKER_HUB_REGISTRY | "index.docker.io")) => DOCKER_HUB,
            Some((_, authority)) => authority,
            None => &self.repository.site,
        }
    }
}

impl FromStr for Image {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        parse(text).ok_or_else(|| {
            format!("{text:?} is not an image name such as alpine:3 or ghcr.io/org/app@sha256:…")
        })
    }
}

fn parse(text: &str) -> Option<Image> {
    let text = text.strip_prefix("docker://").unwrap_or(text);
    let (registry, rest) = match text.split_once('/') {
        Some((first, rest)) if first.contains(['.', ':']) || first == "localhost" => (first, rest),
        _ => (DOCKER_HUB, text),
    };
    let (tagged, digest) = rest
        .split_once('@')
        .map_or((rest, None), |(left, right)| (left, Some(right)));
    let (name, tag) = tagged
        .split_once(':')
        .map_or((tagged, None), |(left, right)| (left, Some(right)));
    let reference = match (digest, tag) {
        (Some(digest), _) => Some(Reference::Digest(digest.parse().ok()?)),
        (None, Some(tag)) if !tag.contains(':') => Some(Reference::parse(tag)?),
        (None, Some(_)) => return None,
        (None, None) => None,
    };

    let is_hub = registry.eq_ignore_ascii_case(DOCKER_HUB) || registry == "index.docker.io";
    let registry = if is_hub {
        DOCKER_HUB_REGISTRY
    } else {
        registry
    };
    let library = if is_hub && !name.contains('/') {
        "library/"
    } else {
        ""
    };
    // Credentials are never used, and must not be taken for accepted.
    let site = Url::from_parts("https", registry, "/").filter(|_| !registry.contains('@'))?;
    Some(Image {
        repository: Repository::new(site.site(), &format!("{library}{name}"))?,
        reference,
    })
}

impl fmt::Display for Image {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}/{}", self.registry(), self.repository.name)?;
        match &self.reference {
            Some(Reference::Tag(tag)) => write!(out, ":{tag}"),
            Some(Reference::Digest(digest)) => write!(out, "@{digest}"),
            None => Ok(()),
        }
    }
}

written_as_text!(Image);

/// Written as `linux/amd64` or `linux/arm/v7`.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(default)]
pub struct Platform {
    os: String,
    architecture: String,
    variant: Option<String>,
}

impl Platform {
    /// Linux, on the processor that this program was built for.
    pub fn own() -> Self {
        Self {
            os: "linux".to_owned(),
            architecture: oci_architecture(std::env::consts::ARCH).to_owned(),
            variant: None,
        }
    }

    pub fn is_known(&self) -> bool {
        self.os != "unknown"
    }

    /// Without a variant, any will do.
    pub fn accepts(&self, offered: &Self) -> bool {
        let is_baseline = || {
            offered.variant.is_none()
                && matches!(
                    (self.architecture.as_str(), self.variant.as_deref()),
                    ("arm64", Some("v8")) | ("amd64", Some("v1"))
                )
        };
        self.os == offered.os
            && self.architecture == offered.architecture
            && (self.variant.is_none() || self.variant == offered.variant || is_baseline())
    }
}

fn oci_architecture(name: &str) -> &str {
    match name {
        "x86_64" => "amd64",
        "aarch64" => "arm64",
        "x86" | "i386" => "386",
        other => other,
    }
}

impl FromStr for Platform {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_word = |word: &&str| {
            let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"._".contains(&byte);
            !word.is_empty() && word.bytes().all(is_allowed)
        };
        let lower = text.to_ascii_lowercase();
        let words: Vec<_> = lower.split('/').collect();
        match words.as_slice() {
            [os, architecture, variant @ ..] if variant.len() <= 1 && words.iter().all(is_word) => {
                Ok(Self {
                    os: (*os).to_owned(),
                    architecture: oci_architecture(architecture).to_owned(),
                    variant: variant.first().map(|&variant| variant.to_owned()),
                })
            }
            _ => Err(format!(
                "{text:?} is not a platform such as linux/amd64 or linux/arm/v7"
            )),
        }
    }
}

// A manifest states one as an object, and people read it as text.
impl Serialize for Platform {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl fmt::Display for Platform {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}/{}", self.os, self.architecture)?;
        self.variant
            .iter()
            .try_for_each(|variant| write!(out, "/{variant}"))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::semantics::testing::seeded;
    use crate::services::Digest;

    #[test]
    fn names_are_completed_as_docker_does() {
        let digest = Digest::of(b"");
        for (written, full, site) in [
            (
                "alpine",
                "docker.io/library/alpine",
                "https://registry-1.docker.io",
            ),
            (
                "docker://org/app:1",
                "docker.io/org/app:1",
                "https://registry-1.docker.io",
            ),
            ("localhost/a", "localhost/a", "https://localhost"),
            (
                "R.test:5000/a/b:V1",
                "r.test:5000/a/b:V1",
                "https://r.test:5000",
            ),
            (
                &format!("r.test/a:1@{digest}"),
                &format!("r.test/a@{digest}"),
                "https://r.test",
            ),
        ] {
            let image: Image = written.parse().unwrap();
            assert_eq!((&*image.to_string(), &*image.repository.site), (full, site));
        }
        for written in [
            "",
            "Alpine",
            "a:",
            "a@1",
            "a b",
            "u:p@r.test/a",
            "ftp://r.test/a",
        ] {
            assert!(written.parse::<Image>().is_err(), "{written}");
        }
    }

    #[test]
    fn a_platform_without_a_variant_takes_any() {
        for (wanted, offered, expected) in [
            ("linux/arm", "linux/arm/v7", true),
            ("linux/arm/v6", "linux/arm/v7", false),
            ("linux/arm64/v8", "linux/arm64", true),
            ("linux/x86_64", "linux/amd64", true),
            ("windows/amd64", "linux/amd64", false),
        ] {
            let [wanted, offered] = [wanted, offered].map(|it| it.parse::<Platform>().unwrap());
            assert_eq!(wanted.accepts(&offered), expected, "{wanted} {offered}");
        }
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_name_reads_back_as_the_same_image(text in r"(r\.test(:[0-9]{1,3})?/)?[ab./:@é-]{0,8}") {
            if let Ok(image) = text.parse::<Image>() {
                let again: Image = image.to_string().parse().unwrap();
                prop_assert!(again.covers(&image) || !image.registry().contains(['.', ':']));
            }
        }
    }
}
