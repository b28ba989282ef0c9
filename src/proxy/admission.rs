//! Admits a request: its password, loops, and the rules on hosts, ports and all else. Addresses
//! are judged again when they are dialled, or a stored response is found.

use std::net::{IpAddr, SocketAddr};

use http::request::Parts;
use http::{HeaderMap, Method, header};

use super::error::ProxyError;
use super::state::Proxy;
use super::transaction::{Ingress, Transaction};
use crate::acl::{Denied, Passwords, Route, SignInError, User};
use crate::config::sections::AskPassword;
use crate::semantics::hops;
use crate::semantics::url::Url;

impl Proxy {
    pub(super) async fn admit(
        &self,
        transaction: &mut Transaction,
        ingress: &Ingress,
        request: &Parts,
        url: &Url,
    ) -> Result<Route, ProxyError> {
        let user = identify(transaction, ingress, &request.headers).await?;
        transaction.client.user = user;
        transaction.record.user = user;
        let upstream = &transaction.settings.cache.upstream;
        // Our own name in Via or CDN-Loop.
        if hops::has_passed(&request.headers, &upstream.pseudonym) {
            return Err(ProxyError::Loop);
        }
        let route = match ingress {
            Ingress::Explicit | Ingress::Transparent { .. }
                if request.method != Method::CONNECT =>
            {
                Route::Request
            }
            _ => Route::Tunnel,
        };

        let mut options = upstream.for_client(transaction.client);
        if let Ingress::Transparent { destination, .. } = ingress {
            options.address = Some(destination.ip());
        }
        let terms = self
            .upstream
            .dialer
            .admit(&request.method, url, route, options)
            .await?;
        if let Ingress::Transparent { destination, .. } = ingress {
            let choosing =
                self.choose_address(transaction, &request.method, url, route, *destination);
            transaction.address = Box::pin(choosing).await?;
        }
        let accounts = &self.upstream.accounts;
        let now = transaction.record.started_locally;
        transaction.account = accounts.open(transaction.client, url.host(), &terms, now);
        transaction.record.tally = transaction.account.tally.clone();
        Ok(route)
    }

    /// `None` to go by the name, which is then as good as the address that a transparent client
    /// has dialled. Names have many addresses, so a difference is no sign of an attack.
    async fn choose_address(
        &self,
        transaction: &Transaction,
        method: &Method,
        url: &Url,
        route: Route,
        destination: SocketAddr,
    ) -> Result<Option<IpAddr>, ProxyError> {
        let Transaction {
            settings, client, ..
        } = transaction;
        let dialer = &self.upstream.dialer;
        let options = settings.cache.upstream.for_client(*client);
        dialer.check_address(destination, options)?;
        if options.parent_for(url).is_some() {
            return Ok(None);
        }
        let ours = dialer.addresses_of(url, options).await;
        // A certificate proves the name, whichever of its addresses we take.
        let is_decrypted =
            url.is_secure() && settings.intercept.intercepts(client.address, url.host());
        if ours.contains(&destination.ip()) || is_decrypted && !ours.is_empty() {
            return Ok(None);
        }
        // An allowed name must not be a pass to an address that the client could not ask for.
        let scheme = if url.is_secure() { "https" } else { "http" };
        let by_address = Url::from_parts(scheme, &destination.to_string(), url.path_and_query());
        let by_address =
            by_address.ok_or(ProxyError::BadRequest("its destination makes no URL"))?;
        let is_open = dialer
            .admit(method, &by_address, route, options)
            .await
            .is_ok();
        Ok(is_open.then_some(destination.ip()))
    }
}

async fn identify(
    transaction: &Transaction,
    ingress: &Ingress,
    request: &HeaderMap,
) -> Result<Option<User>, ProxyError> {
    let settings = &transaction.settings;
    let user = match (ingress, &settings.passwords) {
        (Ingress::Intercepted { user, .. }, _) => return Ok(*user),
        (_, None) => return Ok(None),
        (Ingress::Explicit, Some(passwords)) => {
            Box::pin(sign_in(passwords, transaction.client.address, request)).await?
        }
        (Ingress::Transparent { .. }, Some(_)) => None,
    };
    if user.is_none() && settings.ask_password == AskPassword::Always {
        return Err(Denied::PasswordNeeded.into());
    }
    Ok(user)
}

/// A wrong password is as good as none.
async fn sign_in(
    passwords: &Passwords,
    client: IpAddr,
    request: &HeaderMap,
) -> Result<Option<User>, ProxyError> {
    let Some(credentials) = request.get(header::PROXY_AUTHORIZATION) else {
        return Ok(None);
    };
    match passwords.check(client, credentials).await {
        Ok(user) => Ok(Some(user)),
        Err(SignInError::Wrong) => Ok(None),
        // A 407 would make a browser forget a right password, and ask its user.
        Err(SignInError::Busy) => Err(ProxyError::PasswordUnchecked),
    }
}
