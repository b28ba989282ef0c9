//! Basic authentication against an htpasswd file.
//!
//! No password is kept. Credentials that were right are remembered by their digest, until a reload.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use hashlink::LruCache;
use http::HeaderValue;
use parking_lot::Mutex;
use ring::digest::{SHA256, digest};
use tokio::sync::Semaphore;

use crate::config::read_text;

const MAX_REMEMBERED: usize = 4096;
/// bcrypt is slow by design, and guessing must not take every core.
const CHECKS_AT_ONCE: usize = 1;
const LONGEST_WAIT: Duration = Duration::from_secs(10);

pub struct Passwords {
    hashes: HashMap<String, String>,
    /// Users by the digest of credentials that were right.
    accepted: Mutex<LruCache<Vec<u8>, Arc<str>>>,
    checks: Semaphore,
}

/// From an Authorization or Proxy-Authorization field (RFC 7617). It has no `Debug`, so that it
/// cannot slip into a log.
pub struct Credentials {
    pub user: String,
    pub password: Vec<u8>,
}

impl Credentials {
    pub fn from_basic(field: &HeaderValue) -> Option<Self> {
        let (scheme, encoded) = field.to_str().ok()?.split_once(' ')?;
        if !scheme.eq_ignore_ascii_case("basic") {
            return None;
        }
        let decoded = BASE64_STANDARD.decode(encoded.trim()).ok()?;
        let colon = decoded.iter().position(|&byte| byte == b':')?;
        Some(Self {
            user: String::from_utf8_lossy(&decoded[..colon]).into_owned(),
            password: decoded[colon + 1..].to_vec(),
        })
    }
}

impl Passwords {
    pub fn read(path: &Path) -> anyhow::Result<Self> {
        let mut hashes = HashMap::new();
        let text = read_text(path).context("access.password_file")?;
        for (index, line) in text.lines().map(str::trim).enumerate() {
            if !line.is_empty() && !line.starts_with('#') {
                let (user, hash) = line.split_once(':').unwrap_or_default();
                ensure!(
                    hash.parse::<bcrypt::HashParts>().is_ok(),
                    "{}:{}: expected a user and a bcrypt hash, as `htpasswd -B` writes them",
                    path.display(),
                    index + 1
                );
                hashes.insert(user.to_owned(), hash.to_owned());
            }
        }
        Ok(Self {
            hashes,
            accepted: Mutex::new(LruCache::new(MAX_REMEMBERED)),
            checks: Semaphore::new(CHECKS_AT_ONCE),
        })
    }

    /// The user whose right password the field holds.
    pub async fn check(&self, field: &HeaderValue) -> Option<Arc<str>> {
        let fingerprint = digest(&SHA256, field.as_bytes());
        let remembered = || self.accepted.lock().get(fingerprint.as_ref()).cloned();
        if let Some(user) = remembered() {
            return Some(user);
        }
        let Credentials { user, password } = Credentials::from_basic(field)?;
        let _turn = tokio::time::timeout(LONGEST_WAIT, self.checks.acquire())
            .await
            .ok()?;
        // A browser opens several connections at once.
        if let Some(user) = remembered() {
            return Some(user);
        }
        // An unknown user takes as long as a known one.
        let hash = self
            .hashes
            .get(&user)
            .or(self.hashes.values().next())?
            .clone();
        let is_right = tokio::task::spawn_blocking(move || bcrypt::verify(password, &hash))
            .await
            .ok()?
            .ok()?;
        let user = (is_right && self.hashes.contains_key(&user)).then(|| Arc::<str>::from(user))?;
        self.accepted
            .lock()
            .insert(fingerprint.as_ref().to_vec(), user.clone());
        Some(user)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> anyhow::Result<Passwords> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, text).unwrap();
        Passwords::read(file.path())
    }

    #[tokio::test]
    async fn only_a_listed_user_with_that_users_password_passes() {
        let hash = bcrypt::hash("se:cret", 4).unwrap();
        let passwords = read(&format!("# staff\n\nann:{hash}\n")).unwrap();
        for (scheme, credentials, expected) in [
            ("bAsIc", "ann:se:cret", Some("ann")),
            ("Basic", "ann:se", None),
            // Its password is checked against another user's hash, for the time that takes.
            ("Basic", "bob:se:cret", None),
            ("Bearer", "ann:se:cret", None),
        ] {
            let field = format!("{scheme} {}", BASE64_STANDARD.encode(credentials));
            let user = passwords.check(&field.try_into().unwrap()).await;
            assert_eq!(user.as_deref(), expected, "{scheme} {credentials}");
        }
    }

    #[test]
    fn a_line_that_is_no_bcrypt_hash_is_named() {
        let error = read("# staff\n\nann:plain\n").err().unwrap().to_string();
        assert!(error.contains(":3: expected a user"), "{error}");
    }
}
