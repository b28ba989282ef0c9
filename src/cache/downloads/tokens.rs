//! Which bearer tokens say nothing of who is asking. Only their digests are held.

use hashlink::LruCache;
use http::header::{self, HeaderMap};
use parking_lot::Mutex;

use crate::base::traffic::{Millis, split_url};
use crate::semantics::url::Url;
use crate::semantics::{fields, personal};
use crate::services::Digest;

const MAX_TOKENS: usize = 16_384;
const MAX_REGISTRIES: usize = 1024;
pub const STAND_IN_LIFETIME_MS: Millis = 300_000;
/// No token may end sooner, by the distribution protocol.
const SURELY_VALID_MS: Millis = 60_000;

pub struct Tokens {
    issued: Mutex<LruCache<Digest, Issued>>,
    /// Each registry's realm, as its own challenge has named it.
    realms: Mutex<LruCache<String, Digest>>,
}

#[derive(Clone, Copy)]
struct Issued {
    /// `None` for one of our own.
    realm: Option<Digest>,
    at: Millis,
}

/// Who a request to a registry is from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bearer {
    /// It has no credentials, or a token that was given for none.
    Anyone {
        /// A refusal then means that the repository is not public.
        has_valid_token: bool,
    },
    /// It has a token that we made up while the realm was in trouble.
    StandIn,
    Someone,
}

impl Default for Tokens {
    fn default() -> Self {
        Self {
            issued: Mutex::new(LruCache::new(MAX_TOKENS)),
            realms: Mutex::new(LruCache::new(MAX_REGISTRIES)),
        }
    }
}

impl Tokens {
    pub fn note_realm(&self, registry: &Url, realm: &Url) {
        let site = registry.site().to_owned();
        self.realms.lock().insert(site, name_of(realm));
    }

    /// The sites of the registries that send their clients to `realm`.
    pub fn registries_of(&self, realm: &Url) -> Vec<String> {
        let name = name_of(realm);
        let realms = self.realms.lock();
        let own = realms.iter().filter(|(_, known)| **known == name);
        own.map(|(site, _)| site.clone()).collect()
    }

    pub fn note_anonymous(&self, token: &str, realm: &Url, now: Millis) {
        self.note(token, Some(name_of(realm)), now);
    }

    /// A token that no registry accepts, and that leads only to what is stored and public.
    pub fn stand_in(&self, now: Millis) -> String {
        let token = format!("forecache-{:032x}", fastrand::u128(..));
        self.note(&token, None, now);
        token
    }

    fn note(&self, token: &str, realm: Option<Digest>, at: Millis) {
        let name = Digest::of(token.as_bytes());
        self.issued.lock().insert(name, Issued { realm, at });
    }

    pub fn bearer(&self, registry: &Url, request: &HeaderMap, now: Millis) -> Bearer {
        let mut others = request.clone();
        others.remove(header::AUTHORIZATION);
        let lines = request.get_all(header::AUTHORIZATION).iter().count();
        if lines > 1 || !personal::is_anonymous(&others) {
            return Bearer::Someone;
        }
        if lines == 0 {
            return Bearer::Anyone {
                has_valid_token: false,
            };
        }
        let Some(Issued { realm, at }) = self.issued_for(request) else {
            return Bearer::Someone;
        };
        let age = now.saturating_sub(at);
        let site = registry.site();
        match realm {
            None if age < STAND_IN_LIFETIME_MS => Bearer::StandIn,
            // Any other realm could call somebody's token its own.
            Some(realm) if self.realms.lock().get(site) == Some(&realm) => Bearer::Anyone {
                has_valid_token: age < SURELY_VALID_MS,
            },
            _ => Bearer::Someone,
        }
    }

    fn issued_for(&self, request: &HeaderMap) -> Option<Issued> {
        let (scheme, token) = fields::text(request, &header::AUTHORIZATION)?.split_once(' ')?;
        let issued = *self.issued.lock().get(&Digest::of(token.as_bytes()))?;
        scheme.eq_ignore_ascii_case("bearer").then_some(issued)
    }
}

fn name_of(realm: &Url) -> Digest {
    let (site, path) = split_url(realm.as_str());
    Digest::of([site, path].concat().as_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::semantics::testing::fields;

    fn url(text: &str) -> Url {
        Url::parse(text).unwrap()
    }

    #[test]
    fn only_the_registrys_own_realm_makes_a_token_anonymous() {
        let tokens = Tokens::default();
        let registry = url("https://r.test/v2/");
        tokens.note_realm(&registry, &url("https://auth.test/token"));
        tokens.note_anonymous("good", &url("https://auth.test/token?scope=a"), 0);
        tokens.note_anonymous("claimed", &url("https://other.test/token"), 0);
        let anyone = |has_valid_token| Bearer::Anyone { has_valid_token };

        for (request, now, expected) in [
            ("", 0, anyone(false)),
            ("Authorization: Bearer good", 0, anyone(true)),
            ("Authorization: Bearer good", 61_000, anyone(false)),
            ("Authorization: Bearer claimed", 0, Bearer::Someone),
            ("Authorization: Bearer unseen", 0, Bearer::Someone),
            ("Authorization: Basic good", 0, Bearer::Someone),
            ("Authorization: Bearer good | Cookie: a", 0, Bearer::Someone),
            (
                "Authorization: Bearer good | Authorization: b",
                0,
                Bearer::Someone,
            ),
            ("X-JFrog-Art-Api: a", 0, Bearer::Someone),
        ] {
            let bearer = tokens.bearer(&registry, &fields(request), now);
            assert_eq!(bearer, expected, "{request}");
        }
    }

    #[test]
    fn a_stand_in_token_ends() {
        let tokens = Tokens::default();
        let request = fields(&format!("Authorization: Bearer {}", tokens.stand_in(0)));
        let bearer = |now| tokens.bearer(&url("https://r.test/v2/"), &request, now);

        assert_eq!(bearer(1000), Bearer::StandIn);
        assert_eq!(bearer(STAND_IN_LIFETIME_MS), Bearer::Someone);
    }
}
