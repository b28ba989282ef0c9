//! Basic authentication against an htpasswd file.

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
    turn: Arc<Semaphore>,
}

/// The user and password in an Authorization or Proxy-Authorization field.
pub fn basic_credentials(field: &HeaderValue) -> Option<(String, Vec<u8>)> {
    let (_, encoded) = field
        .to_str()
        .ok()?
        .split_once(' ')
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("basic"))?;
    let decoded = BASE64_STANDARD.decode(encoded.trim()).ok()?;
    let (user, password) = decoded.split_at(decoded.iter().position(|&byte| byte == b':')?);
    Some((
        String::from_utf8_lossy(user).into_owned(),
        password[1..].to_vec(),
    ))
}

impl Passwords {
    pub fn read(path: &Path) -> anyhow::Result<Self> {
        let mut hashes = HashMap::new();
        for (index, line) in read_text(path)
            .context("access.password_file")?
            .lines()
            .map(str::trim)
            .enumerate()
        {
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
        let (accepted, turn) = (
            Mutex::new(LruCache::new(MAX_REMEMBERED)),
            Arc::new(Semaphore::new(CHECKS_AT_ONCE)),
        );
        Ok(Self {
            hashes,
            accepted,
            turn,
        })
    }

    /// The user whose right password the field holds.
    pub async fn check(&self, field: &HeaderValue) -> Option<Arc<str>> {
        let fingerprint = digest(&SHA256, field.as_bytes());
        let remembered = || self.accepted.lock().get(fingerprint.as_ref()).cloned();
        if let Some(user) = remembered() {
            return Some(user);
        }
        let (user, password) = basic_credentials(field)?;
        let _turn = tokio::time::timeout(LONGEST_WAIT, self.turn.acquire())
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
