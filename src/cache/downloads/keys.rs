//! What downloads are stored under. docs/formats.md lists these keys, which never change.
//!
//! Each has a fragment, so no request's URL can be one. None holds a signature.

use serde::{Deserialize, Serialize};

use crate::base::traffic::{Id, split_url};
use crate::semantics::url::Url;
use crate::services::{Digest, Repository, Scope};
use crate::store::Key;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Visibility {
    /// The origin gave it to a request that said nothing of who was asking.
    Public,
    Private,
}

/// The body that a request is for.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Target {
    /// What the origin's consent covers: a repository's or a model's URLs, or one unsigned URL.
    pub scope: String,
    pub identity: Identity,
    pub visibility: Visibility,
}

/// What shows that two responses hold the same body.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Identity {
    Digest(Digest),
    /// The unsigned URL alone.
    Path,
    /// The unsigned URL and a strong validator.
    Validator,
}

/// What a stored key stands for.
#[derive(Debug, PartialEq, Eq)]
pub enum Kind {
    Step(Visibility),
    Manifest(Visibility),
    Alias,
    Body,
}

impl Target {
    pub fn blob(repository: &Repository, digest: Digest, visibility: Visibility) -> Self {
        Self {
            scope: repository.prefix(),
            identity: Identity::Digest(digest),
            visibility,
        }
    }

    pub fn digest(&self) -> Option<Digest> {
        match self.identity {
            Identity::Digest(digest) => Some(digest),
            Identity::Path | Identity::Validator => None,
        }
    }

    /// Where a body that is fetched for it goes.
    pub fn key(&self) -> Key {
        match self.site_key() {
            Some(key) if self.visibility == Visibility::Public => key,
            _ => self.scope_key(),
        }
    }

    /// For what only those whom this scope admits may have.
    pub fn scope_key(&self) -> Key {
        match self.digest() {
            Some(digest) => key(&self.scope, &format!("private-{digest}")),
            None => key(&self.scope, "body"),
        }
    }

    /// For a public body. Its own site is trusted with it before it is verified, and no other is.
    pub fn site_key(&self) -> Option<Key> {
        let site = format!("{}/", self.site());
        Some(key(&site, &self.digest()?.to_string()))
    }

    /// Of the record that says where the public, verified copy is.
    pub fn alias_key(&self) -> Key {
        match self.digest() {
            Some(digest) => key(&digest.to_string(), "alias"),
            None => key(&self.scope, "alias"),
        }
    }

    pub fn site(&self) -> &str {
        split_url(&self.scope).0
    }

    /// The same for every request for this body in this scope.
    pub fn id(&self) -> Id {
        self.scope_key().id
    }
}

pub fn step(url: &str, visibility: Visibility) -> Key {
    match visibility {
        Visibility::Public => key(url, "step"),
        Visibility::Private => key(url, "private-step"),
    }
}

/// Of the record that `realm` has given anyone a token: for that scope, or else for any.
pub fn realm(realm: &Url, scope: Option<&Scope>) -> Key {
    let (site, path) = split_url(realm.as_str());
    let query = scope.map_or_else(String::new, |it| format!("?repository={}", it.repository));
    step(&[site, path, &query].concat(), Visibility::Public)
}

pub fn manifest(repository: &Repository, digest: Digest, visibility: Visibility) -> Key {
    let url = repository.manifest_url(&digest);
    match visibility {
        Visibility::Public => key(&url, "manifest"),
        Visibility::Private => key(&url, "private-manifest"),
    }
}

/// Also gives what stands before the fragment. `None` for an ordinary URL.
pub fn parse(key: &str) -> Option<(&str, Kind)> {
    let (name, fragment) = key.split_once('#')?;
    let kind = match fragment {
        "step" => Kind::Step(Visibility::Public),
        "private-step" => Kind::Step(Visibility::Private),
        "manifest" => Kind::Manifest(Visibility::Public),
        "private-manifest" => Kind::Manifest(Visibility::Private),
        "alias" => Kind::Alias,
        _ => Kind::Body,
    };
    Some((name, kind))
}

fn key(name: &str, fragment: &str) -> Key {
    debug_assert!(!name.contains('#'));
    Key::new(format!("{name}#{fragment}").into())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::services::Image;

    fn blob(image: &str, visibility: Visibility) -> Target {
        let image: Image = image.parse().unwrap();
        Target::blob(&image.repository, Digest::of(b"abc"), visibility)
    }

    #[test]
    fn a_public_body_is_its_sites_and_a_private_one_its_repositorys() {
        let key = |image, visibility| blob(image, visibility).key();
        let (public, private) = (Visibility::Public, Visibility::Private);

        assert_eq!(key("a.test/one", public), key("a.test/two", public));
        assert_ne!(key("a.test/one", public), key("b.test/one", public));
        assert_ne!(key("a.test/one", private), key("a.test/two", private));
        assert_ne!(key("a.test/one", private), key("a.test/one", public));
    }

    #[test]
    fn a_key_tells_what_it_is() {
        let target = blob("a.test/one", Visibility::Private);
        let kind = |key: Key| parse(&key.text).map(|(_, kind)| kind);

        assert_eq!(kind(target.key()), Some(Kind::Body));
        assert_eq!(kind(target.alias_key()), Some(Kind::Alias));
        assert_eq!(
            kind(step("http://a.test/", Visibility::Private)),
            Some(Kind::Step(Visibility::Private))
        );
        assert_eq!(parse("http://a.test/"), None);
    }
}
