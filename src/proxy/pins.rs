//! The sites that the clients of one connection have signed in to with a scheme such as NTLM.
//!
//! From then on that client has origin connections of its own to that site. A load balancer's
//! connection carries many clients, so a pin names its client too.

use std::net::IpAddr;
use std::sync::OnceLock;

use http::HeaderMap;
use parking_lot::Mutex;

use crate::acl::User;
use crate::semantics::connection_auth::{self, Scope};
use crate::semantics::url::Url;
use crate::upstream::Pin;

/// A client whose pin has been dropped is only asked to sign in again.
const MAX_PINS: usize = 256;

/// The newest is last. Nearly every connection has none, and takes no lock to see that.
#[derive(Default)]
pub struct Pins(OnceLock<Mutex<Vec<Entry>>>);

struct Entry {
    client: IpAddr,
    /// Who gave the proxy's password.
    user: Option<User>,
    site: Box<str>,
    pin: Pin,
}

impl Pins {
    /// The pin that this request makes, or that an earlier one has.
    pub(super) fn for_request(
        &self,
        client: IpAddr,
        user: &Option<User>,
        url: &Url,
        request: &HeaderMap,
    ) -> Option<Pin> {
        let scope = connection_auth::scope(request).filter(|&scope| scope != Scope::Request);
        let mut entries = match scope {
            Some(_) => self.0.get_or_init(Mutex::default).lock(),
            None => self.0.get()?.lock(),
        };
        let is_own = |entry: &&mut Entry| {
            entry.client == client && entry.user == *user && *entry.site == *url.site()
        };
        if let Some(entry) = entries.iter_mut().find(is_own) {
            entry.pin.scope = entry.pin.scope.max(scope.unwrap_or(Scope::Unknown));
            return Some(entry.pin);
        }
        let pin = Pin {
            owner: fastrand::u64(..),
            scope: scope?,
        };
        if entries.len() >= MAX_PINS {
            entries.remove(0);
        }
        entries.push(Entry {
            client,
            user: *user,
            site: url.site().into(),
            pin,
        });
        Some(pin)
    }
}
