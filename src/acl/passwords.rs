//! Basic authentication against an htpasswd file.
//!
//! No password is kept. Verdicts are remembered by the credentials' digest, until a reload.

use std::collections::HashMap;
use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use base64::prelude::{BASE64_STANDARD, Engine};
use hashlink::LruCache;
use http::HeaderValue;
use parking_lot::Mutex;
use ring::digest::{Digest, SHA256, digest};

use super::password_hash::PasswordHash;
use super::principal::User;
use super::turns::Turns;
use crate::config::read_text;

const MAX_REMEMBERED: usize = 4096;
/// Enough for several hundred users who arrive together.
const LONGEST_WAIT: Duration = Duration::from_secs(120);

pub struct Passwords {
    hashes: HashMap<String, PasswordHash>,
    verdicts: Arc<Mutex<Verdicts>>,
    turns: Turns,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SignInError {
    Wrong,
    /// The password was not checked, and may well be right.
    Busy,
}

/// By the digest of the credentials. There are two tables, so that guesses displace no user.
struct Verdicts {
    right: LruCache<Vec<u8>, User>,
    wrong: LruCache<Vec<u8>, ()>,
}

impl Verdicts {
    fn recall(&mut self, fingerprint: &[u8]) -> Option<Result<User, SignInError>> {
        match self.right.get(fingerprint) {
            Some(user) => Some(Ok(*user)),
            None => self
                .wrong
                .get(fingerprint)
                .map(|()| Err(SignInError::Wrong)),
        }
    }

    fn note(&mut self, fingerprint: &[u8], verdict: &Result<User, SignInError>) {
        match verdict {
            Ok(user) => _ = self.right.insert(fingerprint.to_vec(), *user),
            Err(_) => _ = self.wrong.insert(fingerprint.to_vec(), ()),
        }
    }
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
                // Apache and Squid pass over any further fields.
                let mut fields = line.split(':');
                let user = fields.next().unwrap_or_default();
                let hash = fields.next().and_then(PasswordHash::parse).with_context(|| {
                    let place = format!("{}:{}", path.display(), index + 1);
                    format!("{place}: expected a user and a hash, as `htpasswd` writes them without -p")
                })?;
                hashes.insert(user.to_owned(), hash);
            }
        }
        let verdicts = Verdicts {
            right: LruCache::new(MAX_REMEMBERED),
            wrong: LruCache::new(MAX_REMEMBERED),
        };
        Ok(Self {
            hashes,
            verdicts: Arc::new(Mutex::new(verdicts)),
            turns: Turns::default(),
        })
    }

    /// The user whose right password the field holds.
    pub async fn check(&self, client: IpAddr, field: &HeaderValue) -> Result<User, SignInError> {
        let fingerprint = digest(&SHA256, field.as_bytes());
        if let Some(verdict) = self.verdicts.lock().recall(fingerprint.as_ref()) {
            return verdict;
        }
        let credentials = Credentials::from_basic(field).ok_or(SignInError::Wrong)?;
        let verifying = self.verify(client, credentials, fingerprint);
        let verified = tokio::time::timeout(LONGEST_WAIT, verifying).await;
        verified.unwrap_or(Err(SignInError::Busy))
    }

    async fn verify(
        &self,
        client: IpAddr,
        Credentials { user, password }: Credentials,
        fingerprint: Digest,
    ) -> Result<User, SignInError> {
        let place = self
            .turns
            .wait_as_user(client, &user)
            .await
            .ok_or(SignInError::Busy)?;
        // A browser opens several connections at once.
        if let Some(verdict) = self.verdicts.lock().recall(fingerprint.as_ref()) {
            return verdict;
        }
        let turn = self
            .turns
            .wait_for_core(client)
            .await
            .ok_or(SignInError::Busy)?;
        let own_hash = self.hashes.get(&user);
        let is_listed = own_hash.is_some();
        // An unknown user takes as long as a known one.
        let hash = own_hash.or(self.hashes.values().next());
        let hash = hash.ok_or(SignInError::Wrong)?.clone();
        let verdicts = self.verdicts.clone();
        let verified = tokio::task::spawn_blocking(move || {
            // The work goes on when its client hangs up, so the turn stays with it.
            let _held = (place, turn);
            let is_right = hash.verify(&password) && is_listed;
            let verdict = is_right
                .then(|| User::named(&user))
                .ok_or(SignInError::Wrong);
            verdicts.lock().note(fingerprint.as_ref(), &verdict);
            verdict
        });
        verified.await.unwrap_or(Err(SignInError::Busy))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLIENT: IpAddr = IpAddr::V4(std::net::Ipv4Addr::LOCALHOST);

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
            let user = passwords
                .check(CLIENT, &field.try_into().unwrap())
                .await
                .ok();
            assert_eq!(user.map(User::name), expected, "{scheme} {credentials}");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_password_that_waits_in_vain_is_not_called_wrong() {
        let passwords = read(&format!("ann:{}", bcrypt::hash("right", 4).unwrap())).unwrap();
        let field = format!("Basic {}", BASE64_STANDARD.encode("ann:right"));
        let field = field.try_into().unwrap();

        let turn = passwords.turns.wait_for_core(CLIENT).await;
        assert_eq!(
            passwords.check(CLIENT, &field).await,
            Err(SignInError::Busy)
        );

        drop(turn);
        assert_eq!(
            passwords.check(CLIENT, &field).await,
            Ok(User::named("ann"))
        );
    }

    #[test]
    fn a_line_that_is_no_bcrypt_hash_is_named() {
        let error = read("# staff\n\nann:plain\n").err().unwrap().to_string();
        assert!(error.contains(":3: expected a user"), "{error}");
    }
}
