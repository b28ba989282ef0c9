//! Something to fetch ahead, as people write it: a URL, or an image and its platforms.

use std::fmt;
use std::str::FromStr;

use super::image::{Image, Platform};
use super::registry::Endpoint;
use crate::base::units::written_as_text;
use crate::semantics::url::Url;

/// Written as `alpine:3 linux/arm64`.
#[derive(Clone, Debug, PartialEq)]
pub struct Wanted {
    pub item: Item,
    /// Empty where it is left to the default.
    pub platforms: Vec<Platforms>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Item {
    Url(Url),
    Image(Image),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Platforms {
    All,
    One(Platform),
}

impl Platforms {
    pub fn accepts(&self, offered: &Platform) -> bool {
        match self {
            Self::All => true,
            Self::One(wanted) => wanted.accepts(offered),
        }
    }
}

impl FromStr for Wanted {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut words = text.split_whitespace();
        let item = words.next().unwrap_or_default().parse()?;
        let platforms: Vec<_> = words.map(str::parse).collect::<Result<_, _>>()?;
        if matches!(item, Item::Url(_)) && !platforms.is_empty() {
            return Err("only an image takes a platform".to_owned());
        }
        Ok(Self { item, platforms })
    }
}

impl FromStr for Item {
    type Err = String;

    /// A manifest's URL stands for its image, and can say that the registry has no TLS.
    fn from_str(text: &str) -> Result<Self, String> {
        let Some((_, rest)) = text
            .split_once("://")
            .filter(|(scheme, _)| *scheme != "docker")
        else {
            return text.parse().map(Self::Image);
        };
        // The text stays out of this message, as it holds a password.
        if rest
            .split('/')
            .next()
            .is_some_and(|authority| authority.contains('@'))
        {
            return Err("a URL may not hold credentials, as a prefill never uses any".to_owned());
        }
        let url =
            Url::parse(text).ok_or_else(|| format!("{text:?} is not an http or https URL"))?;
        Ok(match Endpoint::of(&url) {
            Some(Endpoint::Manifest(repository, reference)) => Self::Image(Image {
                repository,
                reference: Some(reference),
            }),
            _ => Self::Url(url),
        })
    }
}

impl FromStr for Platforms {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text {
            "all" => Ok(Self::All),
            _ => text.parse().map(Self::One),
        }
    }
}

impl fmt::Display for Wanted {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.item {
            Item::Url(url) => out.write_str(url.as_str())?,
            Item::Image(image) => match &image.reference {
                // A name can say neither `http` nor a host without a dot.
                Some(reference) if image.to_string().parse().as_ref() != Ok(image) => {
                    out.write_str(&image.repository.manifest_url(reference))?;
                }
                _ => image.fmt(out)?,
            },
        }
        self.platforms
            .iter()
            .try_for_each(|platforms| write!(out, " {platforms}"))
    }
}

impl fmt::Display for Platforms {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::All => out.write_str("all"),
            Self::One(platform) => platform.fmt(out),
        }
    }
}

written_as_text!(Wanted, Platforms);

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::semantics::testing::seeded;

    #[test]
    fn each_form_reads_as_people_mean_it() {
        for (text, expected) in [
            (
                "alpine:3  linux/aarch64 all",
                "docker.io/library/alpine:3 linux/arm64 all",
            ),
            ("https://r.test/v2/a/manifests/1", "r.test/a:1"),
            (
                "http://r.test/v2/a/manifests/1",
                "http://r.test/v2/a/manifests/1",
            ),
            ("HTTP://A.test/f?q", "http://a.test/f?q"),
        ] {
            assert_eq!(text.parse::<Wanted>().unwrap().to_string(), expected);
        }
        for text in [
            "",
            "ftp://a.test/f",
            "http://a.test/f linux/amd64",
            "alpine linux",
        ] {
            assert!(text.parse::<Wanted>().is_err(), "{text}");
        }
        let error = "http://me:secret@a.test/".parse::<Wanted>().unwrap_err();
        assert!(!error.contains("secret"), "{error}");
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn what_is_written_reads_back_as_the_same_text(text in "(https?://)?[a.:/@ 1]{1,12}(/v2/a/manifests/1)?( all)?") {
            if let Ok(wanted) = text.parse::<Wanted>() {
                let written = wanted.to_string();
                prop_assert_eq!(written.parse::<Wanted>().map(|again| again.to_string()), Ok(written));
            }
        }
    }
}
