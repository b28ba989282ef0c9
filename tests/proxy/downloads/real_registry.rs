//! skopeo and podman pull from Debian's docker-registry, with tokens and redirects to signed URLs.
//!
//! The test is the registry's realm, and the CDN that serves its folder. Both are at `other.test`.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{SystemTime, UNIX_EPOCH};

use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};
use ring::rand::SystemRandom;
use ring::signature::{ECDSA_P384_SHA384_FIXED_SIGNING, EcdsaKeyPair};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer};
use serde_json::json;
use tempfile::TempDir;

use super::world::{OWNER, command, digest, layer};
use crate::support::program::*;
use crate::support::tls::*;
use crate::support::*;

struct Registry {
    site: Site,
    back: Arc<Back>,
    process: Child,
}

/// What stands behind the site.
struct Back {
    home: TempDir,
    signer: Ca,
    registry: OnceLock<SocketAddr>,
    signatures: Mutex<BTreeSet<String>>,
}

impl Back {
    fn token(&self, repository: &str, actions: &[&str]) -> String {
        let certificate = CertificateDer::from_pem_file(self.signer.certificate_file()).unwrap();
        let key = PrivatePkcs8KeyDer::from_pem_file(self.signer.key_file()).unwrap();
        let random = SystemRandom::new();
        let key = EcdsaKeyPair::from_pkcs8(
            &ECDSA_P384_SHA384_FIXED_SIGNING,
            key.secret_pkcs8_der(),
            &random,
        )
        .unwrap();
        let now = SystemTime::now()
            .duration_since(UNIX_EPOCH)
            .unwrap()
            .as_secs();
        let header =
            json!({ "alg": "ES384", "typ": "JWT", "x5c": [BASE64_STANDARD.encode(certificate)] });
        let claims = json!({
            "iss": "test", "aud": "test", "sub": "", "nbf": now - 60, "iat": now, "exp": now + 300,
            "jti": fastrand::u64(..).to_string(),
            "access": [{ "type": "repository", "name": repository, "actions": actions }],
        });
        let signed = [header, claims]
            .map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string()))
            .join(".");
        let signature = key.sign(&random, signed.as_bytes()).unwrap();
        format!("{signed}.{}", BASE64_URL_SAFE_NO_PAD.encode(signature))
    }

    fn answer(&self, request: &Message) -> Reply {
        let (path, query) = request
            .target()
            .split_once('?')
            .unwrap_or((request.target(), ""));
        if path == "/token" {
            let is_owner =
                OWNER.strip_prefix("Authorization: ") == Some(&request.header("authorization"));
            let repository = if query.contains("secret") {
                "secret"
            } else {
                "app"
            };
            let actions: &[&str] = if is_owner || repository == "app" {
                &["pull"]
            } else {
                &[]
            };
            return ok(json!({ "token": self.token(repository, actions) }).to_string());
        }
        if path.starts_with("/docker/") {
            if !self.signatures.lock().unwrap().contains(request.target()) {
                return status(403);
            }
            let bytes = std::fs::read(self.home.path().join("storage").join(&path[1..])).unwrap();
            return file(request, &bytes, "stored");
        }
        self.ask_registry(request)
    }

    /// Its redirects get a signature on their way out.
    fn ask_registry(&self, request: &Message) -> Reply {
        let lines = |fields: &[(String, String)]| {
            let lines: Vec<_> = fields
                .iter()
                .map(|(name, value)| format!("{name}: {value}"))
                .collect();
            lines.join(" | ")
        };
        let mut wire = Wire::to(*self.registry.get().unwrap());
        wire.ask(
            &format!("{} {}", request.method(), request.target()),
            &lines(&request.fields),
        );
        let mut response = if request.method() == "HEAD" {
            wire.head()
        } else {
            wire.response()
        };
        response
            .fields
            .retain(|(name, _)| name != "Transfer-Encoding");
        for (_, location) in response
            .fields
            .iter_mut()
            .filter(|(name, _)| name == "Location")
        {
            *location += &format!("?Expires=1&Signature=sealed{}", fastrand::u64(..));
            let target = &location[location.find("/docker/").unwrap()..];
            self.signatures.lock().unwrap().insert(target.to_owned());
        }
        status(response.status())
            .with(&lines(&response.fields))
            .body(&response.body)
    }
}

impl Registry {
    /// It has `app:1` for anyone and `secret:1` for the owner.
    fn start() -> Self {
        let back = Arc::new(Back {
            home: tempfile::tempdir().unwrap(),
            signer: Ca::new(),
            registry: OnceLock::new(),
            signatures: Mutex::default(),
        });
        let shared = back.clone();
        let site = Site::offering(
            &[HTTP2, HTTP1],
            Origin::new(move |request| shared.answer(request)),
        );
        let (home, other) = (
            back.home.path(),
            format!("https://{}", site.at("other.test")),
        );
        let config = json!({
            "version": "0.1",
            "log": { "accesslog": { "disabled": true } },
            "http": { "addr": "127.0.0.1:0" },
            "storage": { "filesystem": { "rootdirectory": home.join("storage") } },
            "middleware": { "storage": [{ "name": "redirect", "options": { "baseurl": other } }] },
            "auth": { "token": {
                "realm": format!("{other}/token"), "service": "test", "issuer": "test",
                "rootcertbundle": back.signer.certificate_file(),
            } },
        });
        std::fs::write(home.join("config.yml"), config.to_string()).unwrap();
        let mut serve = Command::new("docker-registry");
        serve
            .arg("serve")
            .arg(home.join("config.yml"))
            .env("OTEL_TRACES_EXPORTER", "none");
        let mut process = serve.stderr(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(process.stderr.take().unwrap())
            .lines()
            .map_while(Result::ok);
        let registry = Self {
            site,
            back: back.clone(),
            process,
        };
        let address = lines.find_map(|line| {
            line.split_once("listening on ")?
                .1
                .split('"')
                .next()?
                .parse()
                .ok()
        });
        back.registry
            .set(address.expect("the registry has started"))
            .unwrap();
        std::thread::spawn(move || lines.for_each(drop));

        registry.push("app", 1);
        registry.push("secret", 2);
        registry
    }

    fn push(&self, repository: &str, seed: u64) {
        let folder = tempfile::tempdir().unwrap();
        let add = |media_type: &str, bytes: &[u8]| {
            std::fs::write(folder.path().join(&digest(bytes)["sha256:".len()..]), bytes).unwrap();
            json!({ "mediaType": format!("application/vnd.oci.image.{media_type}"), "digest": digest(bytes), "size": bytes.len() })
        };
        std::fs::write(folder.path().join("file"), layer(seed)).unwrap();
        output(program("tar", folder.path()).args(["-cf", "layer.tar", "file"]));
        let tar = std::fs::read(folder.path().join("layer.tar")).unwrap();
        let config = json!({ "os": "linux", "architecture": "amd64", "rootfs": { "type": "layers", "diff_ids": [digest(&tar)] } });
        let manifest = json!({
            "schemaVersion": 2,
            "mediaType": "application/vnd.oci.image.manifest.v1+json",
            "config": add("config.v1+json", config.to_string().as_bytes()),
            "layers": [add("layer.v1.tar", &tar)],
        });
        std::fs::write(folder.path().join("manifest.json"), manifest.to_string()).unwrap();
        let token = self.back.token(repository, &["pull", "push"]);
        let to = format!(
            "docker://{}/{repository}:1",
            self.back.registry.get().unwrap()
        );
        let copy = [
            "--insecure-policy",
            "copy",
            "--dest-tls-verify=false",
            "--dest-registry-token",
            &token,
            "dir:.",
            &to,
        ];
        output(program("skopeo", folder.path()).args(copy));
    }

    fn image(&self, name: &str) -> String {
        format!("{}/{name}", self.site.at("site.test"))
    }

    /// As a machine that has nothing yet. Gives what it cost the link, or what the client said.
    fn pull(
        &self,
        proxy: &Proxy,
        client: &str,
        name: &str,
        login: Option<&str>,
    ) -> Result<usize, String> {
        let home = tempfile::tempdir().unwrap();
        let mut pull = program(client, home.path());
        pull.env("HTTPS_PROXY", format!("http://{}", proxy.address))
            .env("SSL_CERT_FILE", proxy.data("ca/ca.pem"));
        let image = format!("docker://{}", self.image(name));
        if client == "skopeo" {
            pull.args(["--insecure-policy", "copy", &image, "dir:pulled"]);
            pull.args(login.map(|login| format!("--src-creds={login}")));
        } else {
            pull.args(own_storage(home.path())).args(["pull", &image]);
            pull.args(login.map(|login| format!("--creds={login}")));
        }
        let before = self.site.origin.bytes_sent();
        let output = pull.output().unwrap();
        match output.status.success() {
            true => Ok(self.site.origin.bytes_sent() - before),
            false => Err(String::from_utf8_lossy(&output.stderr).into_owned()),
        }
    }
}

impl Drop for Registry {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}

fn own_storage(home: &Path) -> Vec<String> {
    let folders =
        ["root", "runroot", "tmpdir"].map(|name| format!("--{name}={}", home.join(name).display()));
    let others = [
        "--storage-driver=vfs",
        "--events-backend=none",
        "--cgroup-manager=cgroupfs",
    ];
    folders
        .into_iter()
        .chain(others.map(String::from))
        .collect()
}

#[test]
#[ignore = "needs docker-registry, skopeo and podman, as root"]
fn real_clients_pull_twice_offline_and_as_strangers() {
    for (first, second) in [("skopeo", "podman"), ("podman", "skopeo")] {
        let mut registry = Registry::start();
        let mut proxy = registry.site.intercepted("");
        for (name, login) in [("app:1", None), ("secret:1", Some("owner:pw"))] {
            let [once, again] =
                [first, second].map(|client| registry.pull(&proxy, client, name, login).unwrap());
            assert!(
                once > 1_200_000 && again < once / 50,
                "{name}: {once}, then {again}"
            );
        }
        for login in [None, Some("stranger:pw")] {
            let refusal = registry
                .pull(&proxy, second, "secret:1", login)
                .unwrap_err();
            assert!(
                refusal.contains("denied") || refusal.contains("authentication required"),
                "{refusal}"
            );
        }

        registry.site.go_down();
        proxy.restart();

        for client in [first, second] {
            assert_eq!(registry.pull(&proxy, client, "app:1", None), Ok(0));
            assert!(registry.pull(&proxy, client, "secret:1", None).is_err());
        }
        proxy.stop();
        assert!(
            !std::fs::read_to_string(proxy.data("access.log"))
                .unwrap()
                .contains("sealed")
        );
    }
}

#[test]
#[ignore = "needs docker-registry and skopeo"]
fn an_image_prefilled_by_its_name_is_pulled_offline() {
    let mut registry = Registry::start();
    let proxy = registry.site.intercepted("");
    let prefill = |name| command(&proxy, &["prefill", &registry.image(name)]);
    let public = prefill("app:1");
    assert!(public.status.success(), "{public:?}");
    assert!(!prefill("secret:1").status.success());

    registry.site.go_down();

    assert_eq!(registry.pull(&proxy, "skopeo", "app:1", None), Ok(0));
}
