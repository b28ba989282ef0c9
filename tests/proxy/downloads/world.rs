//! Imitations of download services, on one origin that tells them apart by Host.
//!
//! `a.test` and `b.test` are registries with the realm `auth.test` and the CDN `cdn.test`.
//! `own.test` is one that serves its blobs itself. `hub.test` redirects to signed URLs at
//! `store.test`. Whatever has "secret" in its path is for the login "owner" alone.

use std::collections::{BTreeMap, BTreeSet};
use std::process::Output;
use std::sync::{Arc, Mutex, MutexGuard};

use serde_json::{Value, json};

use crate::support::*;

pub const OWNER: &str = "Authorization: Basic b3duZXI6cHc=";
const MANIFEST: &str = "application/vnd.oci.image.manifest.v1+json";
const INDEX: &str = "application/vnd.oci.image.index.v1+json";
const HOSTS: [&str; 10] = [
    "a.test",
    "b.test",
    "own.test",
    "auth.test",
    "cdn.test",
    "hub.test",
    "store.test",
    "parts.test",
    "m1.test",
    "m2.test",
];
const SERVICES: &str = "
[services.hub]
kind = 'model'
files = ['hub.test/{name}/resolve/*']
signed = ['store.test/*']
digest_field = 'X-Linked-ETag'
kept_fields = ['X-Linked-ETag', 'X-Repo-Commit']
[services.parts]
signed = ['parts.test/*']
ignore_query = ['*']
immutable = true
[services.distribution]
mirrors = ['m*.test/pool/*']
stored_as = 'm1.test'
";

pub struct World {
    pub origin: Origin,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
pub struct State {
    /// Blobs and manifests, by digest. Every repository has all.
    content: BTreeMap<String, Vec<u8>>,
    tags: BTreeMap<String, String>,
    /// Of the hub and the other hosts, by path.
    pub files: BTreeMap<String, Vec<u8>>,
    /// Whether each was given to the owner.
    tokens: BTreeMap<String, bool>,
    pub signatures: BTreeSet<String>,
    pub is_down: bool,
    /// A GET of a manifest gets 429.
    pub is_limited: bool,
    pub refuses_head: bool,
    /// `/v2/` gets 503.
    pub fails_ping: bool,
    /// The realm then has tokens for the owner alone.
    pub refuses_strangers: bool,
    /// Every repository is then for the owner alone.
    pub is_closed: bool,
    /// Large bodies come with a wrong last byte.
    pub is_corrupt: bool,
    /// Large bodies pause at their middle.
    pub gate: Option<Gate>,
}

pub fn digest(bytes: &[u8]) -> String {
    let hash = ring::digest::digest(&ring::digest::SHA256, bytes);
    let hex: String = hash
        .as_ref()
        .iter()
        .map(|byte| format!("{byte:02x}"))
        .collect();
    format!("sha256:{hex}")
}

/// Longer than what is stored in one piece.
pub fn layer(seed: u64) -> Vec<u8> {
    noise(seed, 1_200_000)
}

impl World {
    pub fn new() -> Self {
        let state = Arc::<Mutex<State>>::default();
        let shared = state.clone();
        let origin = Origin::new(move |request| shared.lock().unwrap().answer(request));
        Self { origin, state }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    pub fn settings(&self, more: &str) -> String {
        let mapped = HOSTS.map(|host| format!("'{host}' = ['127.0.0.1']"));
        format!(
            "access.allow_hosts = {HOSTS:?}\nupstream.hosts = {{ {} }}\n{more}\n{SERVICES}",
            mapped.join(", ")
        )
    }

    pub fn proxy(&self) -> Proxy {
        Proxy::with(&self.settings(""))
    }

    /// `place` is a host and a path.
    pub fn url(&self, place: &str) -> String {
        let (host, path) = place.split_once('/').unwrap();
        format!("http://{host}:{}/{path}", self.origin.address.port())
    }

    /// As `forecache list` and `purge --image` have it.
    pub fn name(&self, place: &str) -> String {
        self.url(place).replace("http://", "")
    }

    /// `repository` is a host and a name.
    pub fn at(&self, repository: &str, rest: &str) -> String {
        self.url(&format!("{}/{rest}", repository.replacen('/', "/v2/", 1)))
    }

    pub fn blob_url(&self, repository: &str, bytes: &[u8]) -> String {
        self.at(repository, &format!("blobs/{}", digest(bytes)))
    }

    /// Gives the manifest's descriptor.
    pub fn push(&self, tag: &str, layers: &[&[u8]]) -> Value {
        let mut state = self.state();
        let layers: Vec<_> = layers.iter().map(|layer| state.add(layer)).collect();
        state.tag(tag, &json!({ "mediaType": MANIFEST, "layers": layers }))
    }

    /// An image of no layers that is not in an index.
    pub fn push_for(&self, tag: &str, architecture: &str) {
        let mut state = self.state();
        let config = json!({ "os": "linux", "architecture": architecture });
        let config = state.add(config.to_string().as_bytes());
        state.tag(tag, &json!({ "mediaType": MANIFEST, "config": config }));
    }

    /// Each image has one layer.
    pub fn push_index(&self, tag: &str, images: &[(&str, &[u8])]) {
        let described = |(architecture, layer): &(&str, &[u8])| {
            let mut descriptor = self.push("listed", &[layer]);
            descriptor["platform"] = json!({ "os": "linux", "architecture": architecture });
            descriptor
        };
        let manifests: Vec<_> = images.iter().map(described).collect();
        self.state()
            .tag(tag, &json!({ "mediaType": INDEX, "manifests": manifests }));
    }

    pub fn put(&self, path: &str, bytes: &[u8]) {
        self.state().files.insert(path.to_owned(), bytes.to_vec());
    }

    pub fn sign(&self, place: &str, more: &str) -> String {
        let signature = self.state().sign();
        self.url(&format!("{place}?Expires=1&Signature={signature}{more}"))
    }

    /// The bytes of bodies that the origins send meanwhile.
    pub fn cost(&self, act: impl FnOnce()) -> usize {
        let before = self.origin.bytes_sent();
        act();
        self.origin.bytes_sent() - before
    }

    #[track_caller]
    pub fn assert_free(&self, act: impl FnOnce()) {
        let cost = self.cost(act);
        assert!(cost < 2000, "it cost {cost} bytes");
    }

    /// The field for further requests, if the registry wants one.
    pub fn log_in(&self, proxy: &Proxy, repository: &str, login: &str) -> String {
        let (host, name) = repository.split_once('/').unwrap();
        let ping = proxy.get(self.url(&format!("{host}/v2/")));
        let challenge = ping.header("www-authenticate");
        let Some(realm) = challenge.split('"').nth(1) else {
            return String::new();
        };
        let answer = proxy.get_with(format!("{realm}?scope=repository:{name}:pull"), login);
        if answer.status() != 200 {
            return String::new();
        }
        let answer: Value = serde_json::from_slice(&answer.body).unwrap();
        format!(
            "Authorization: Bearer {}",
            answer["token"].as_str().unwrap()
        )
    }

    pub fn pull(&self, proxy: &Proxy, image: &str) -> Result<Vec<Vec<u8>>, u16> {
        self.pull_as(proxy, image, "")
    }

    /// Gives the layers, or the status that stopped it, which is 0 for a broken body. Of an index
    /// it takes the first image.
    pub fn pull_as(&self, proxy: &Proxy, image: &str, login: &str) -> Result<Vec<Vec<u8>>, u16> {
        let (repository, tag) = image.split_once(':').unwrap();
        let token = self.log_in(proxy, repository, login);
        let get = |kind: &str, name: &str| {
            let response = follow(
                proxy,
                &self.at(repository, &format!("{kind}/{name}")),
                &token,
            );
            match (response.status(), response.is_whole) {
                (200, true) => Ok(response.body),
                (200, false) => Err(0),
                (status, _) => Err(status),
            }
        };
        let mut manifest: Value = serde_json::from_slice(&get("manifests", tag)?).unwrap();
        if let Some(first) = manifest["manifests"][0]["digest"].as_str() {
            manifest = serde_json::from_slice(&get("manifests", first)?).unwrap();
        }
        let layers = manifest["layers"].as_array().unwrap().iter();
        layers
            .map(|layer| get("blobs", layer["digest"].as_str().unwrap()))
            .collect()
    }
}

/// Credentials do not follow a redirect.
pub fn follow(proxy: &Proxy, url: &str, fields: &str) -> Message {
    let response = proxy.get_with(url, fields);
    match response.header("location").as_str() {
        "" => response,
        to => {
            let others: Vec<_> = fields
                .split(" | ")
                .filter(|field| !field.starts_with("Authorization"))
                .collect();
            proxy.get_with(to, &others.join(" | "))
        }
    }
}

pub fn head(proxy: &Proxy, url: &str, fields: &str) -> Message {
    proxy.connect().ask(&format!("HEAD {url}"), fields).head()
}

pub fn command(proxy: &Proxy, arguments: &[&str]) -> Output {
    forecache(&[arguments, &["--admin-listen", &proxy.admin.to_string()]].concat())
}

pub fn list(proxy: &Proxy) -> Value {
    serde_json::from_slice(&command(proxy, &["list", "--json"]).stdout).unwrap()
}

impl State {
    fn add(&mut self, bytes: &[u8]) -> Value {
        self.content.insert(digest(bytes), bytes.to_vec());
        json!({ "digest": digest(bytes), "size": bytes.len() })
    }

    fn tag(&mut self, tag: &str, manifest: &Value) -> Value {
        let bytes = manifest.to_string().into_bytes();
        self.tags.insert(tag.to_owned(), digest(&bytes));
        self.add(&bytes)
    }

    fn sign(&mut self) -> String {
        let signature = format!("sealed{}", fastrand::u64(..));
        self.signatures.insert(signature.clone());
        signature
    }

    fn answer(&mut self, request: &Message) -> Reply {
        let authority = request.header("host");
        let (host, port) = authority.split_once(':').unwrap();
        let (path, query) = request
            .target()
            .split_once('?')
            .unwrap_or((request.target(), ""));
        let parameter = |name: &str| query.split('&').find_map(|pair| pair.strip_prefix(name));
        let is_signed = parameter("Signature=").is_some_and(|it| self.signatures.contains(it))
            && parameter("Signed-Range=").is_none_or(|range| request.header("range") == range);
        let is_owner =
            OWNER.strip_prefix("Authorization: ") == Some(&request.header("authorization"));
        match host {
            _ if self.is_down => hang_up(),
            _ if self.fails_ping && path == "/v2/" => status(503),
            "auth.test" if self.refuses_strangers && !is_owner => status(403),
            "auth.test" => {
                let token = format!("granted{}", fastrand::u64(..));
                self.tokens.insert(format!("Bearer {token}"), is_owner);
                fresh(json!({ "token": token }).to_string())
            }
            "a.test" | "b.test" | "own.test" => self.registry(request, host, port, path),
            "hub.test" if path.contains("secret") && !is_owner => status(401),
            "hub.test" => self.hub(request, port, path),
            "cdn.test" | "store.test" | "parts.test" if !is_signed => status(403),
            "cdn.test" => self.large(request, &self.content[path.rsplit('/').next().unwrap()]),
            _ => match self.files.get(path) {
                Some(bytes) => self.large(request, bytes),
                None => status(404).with("Cache-Control: max-age=3600"),
            },
        }
    }

    fn hub(&mut self, request: &Message, port: &str, path: &str) -> Reply {
        let name = format!("/{}", path.rsplit('/').next().unwrap());
        let Some(bytes) = self.files.get(&name).cloned() else {
            return status(404);
        };
        let commit = "X-Repo-Commit: abc";
        if name.ends_with(".json") {
            return ok(&bytes).with(commit).with("Cache-Control: no-cache");
        }
        let to = format!(
            "http://store.test:{port}{name}?Expires=1&Signature={}",
            self.sign()
        );
        let reply = status(302).with(&format!(
            "Location: {to} | {commit} | Cache-Control: max-age=3600"
        ));
        match request.target().ends_with(".bin") {
            true => reply.with(&format!(
                "X-Linked-ETag: \"{}\"",
                &digest(&bytes)["sha256:".len()..]
            )),
            false => reply,
        }
    }

    fn registry(&mut self, request: &Message, host: &str, port: &str, path: &str) -> Reply {
        let is_owner = self.tokens.get(&request.header("authorization")).copied();
        let needs_owner = path.contains("secret") || self.is_closed && path != "/v2/";
        if is_owner.is_none_or(|is_owner| needs_owner && !is_owner) {
            let realm = format!("http://auth.test:{port}/token");
            return status(401).with(&format!("WWW-Authenticate: Bearer realm=\"{realm}\""));
        }
        let name = path.rsplit('/').next().unwrap();
        let name = self.tags.get(name).map_or(name, String::as_str).to_owned();
        let Some(bytes) = self.content.get(&name).cloned() else {
            return status(404);
        };
        let is_head = request.method() == "HEAD";
        let reply = match path.contains("/manifests/") {
            _ if is_head && self.refuses_head => return status(405),
            true if self.is_limited && !is_head => return status(429),
            true => {
                let manifest: Value = serde_json::from_slice(&bytes).unwrap();
                ok(&bytes).with(&format!(
                    "Content-Type: {}",
                    manifest["mediaType"].as_str().unwrap()
                ))
            }
            false if host == "own.test" || is_head => self.large(request, &bytes),
            false => {
                let to = format!(
                    "http://cdn.test:{port}/blobs/{name}?Signature={}",
                    self.sign()
                );
                status(307).with(&format!(
                    "Location: {to} | Cache-Control: public, max-age=31536000"
                ))
            }
        };
        reply.with(&format!("Docker-Content-Digest: {name}"))
    }

    fn large(&self, request: &Message, bytes: &[u8]) -> Reply {
        let mut sent = bytes.to_vec();
        if self.is_corrupt {
            *sent.last_mut().unwrap() ^= 1;
        }
        let reply = file(request, &sent, &digest(&sent)[7..15]).with("Set-Cookie: edge=1");
        match &self.gate {
            Some(gate) => reply.pausing_at(bytes.len() / 2, gate),
            None => reply,
        }
    }
}
