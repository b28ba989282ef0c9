//! One request, from its arrival to its line in the log, and the connection that it came on.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use http::Method;
use http::request::Parts;

use super::pins::Pins;
use super::settings::Settings;
use super::state::Proxy;
use crate::acl::{Principal, User, X_FORWARDED_FOR};
use crate::semantics::url::Url;
use crate::telemetry::record::{AccessRecord, RecordGuard};
use crate::upstream::{Account, ConnectOptions};

pub struct ConnectionInfo {
    /// The socket's other end.
    pub peer: IpAddr,
    /// It differs from `peer` behind a load balancer.
    pub client: IpAddr,
    /// The address that the client connected to.
    pub local: SocketAddr,
    pub ingress: Ingress,
    pub(super) pins: Pins,
}

impl ConnectionInfo {
    pub fn new(peer: IpAddr, client: IpAddr, local: SocketAddr, ingress: Ingress) -> Self {
        Self {
            peer,
            client,
            local,
            ingress,
            pins: Pins::default(),
        }
    }
}

/// How a connection's requests come to the proxy.
#[derive(Clone)]
pub enum Ingress {
    /// The client has been told to use a proxy.
    Explicit,
    /// Decrypted from a tunnel to `site`, which `user` opened.
    Intercepted { site: Url, user: Option<User> },
    /// The firewall has redirected it from `destination`. For TLS, the one request is a CONNECT
    /// that we have made up from its ClientHello.
    Transparent {
        destination: SocketAddr,
        is_tunnel: bool,
    },
}

/// Dropping it reports the request.
pub struct Transaction {
    /// As they were when the request began.
    pub settings: Arc<Settings>,
    pub client: Principal,
    pub record: RecordGuard,
    /// Empty until it is admitted.
    pub(super) account: Account,
    /// To be dialled in the place of the host's own.
    pub(super) address: Option<IpAddr>,
}

impl Proxy {
    /// Works out whose request this is. An X-Forwarded-For that has served for that is removed.
    pub fn begin(&self, connection: &ConnectionInfo, request: &mut Parts) -> Transaction {
        let settings = self.settings();
        let mut address = connection.client;
        // Inside a tunnel, the field is the client's own word.
        if matches!(connection.ingress, Ingress::Explicit) && settings.access.is_forwarder(address)
        {
            address = settings.access.forwarded_client(address, &request.headers);
            request.headers.remove(X_FORWARDED_FOR);
        }
        let record = AccessRecord::new(address, request.method.clone());
        Transaction {
            client: settings.access.principal(address, connection.peer),
            record: RecordGuard::new(record, settings.audience(address), self.telemetry.clone()),
            settings,
            account: Account::default(),
            address: None,
        }
    }
}

impl Transaction {
    /// For a tunnel to `site`.
    pub(super) fn tunnel_options<'a>(&'a self, site: &'a Url) -> ConnectOptions<'a> {
        ConnectOptions {
            asked: Some((&Method::CONNECT, site)),
            account: Some(&self.account),
            address: self.address,
            ..self.settings.cache.upstream.for_client(self.client)
        }
    }
}
