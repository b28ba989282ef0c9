//! huggingface_hub downloads a model from a hub on loopback, which answers as huggingface.co does.

use serde_json::json;

use super::world::{digest, layer};
use crate::support::program::*;
use crate::support::tls::*;
use crate::support::*;

const PYTHON: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/target/python/bin/python");
const COMMIT: &str = "0123456789012345678901234567890123456789";
const CONFIG: &str = r#"{"model_type": "demo"}"#;
const DOWNLOAD: &str = "import sys, huggingface_hub as hub
hub.snapshot_download(sys.argv[1], local_dir='model')
assert not hub.file_exists(sys.argv[1], 'absent.json')";
/// The built-in service, at the test's hosts.
const SERVICE: &str = "[services.hugging-face]
files = ['site.test/api/resolve-cache/*', 'site.test/api/models/*', 'site.test/{name}/resolve/*']
signed = ['other.test/*']";

fn answer(request: &Message) -> Reply {
    let weights = layer(1);
    let hex = &digest(&weights)["sha256:".len()..];
    let (path, query) = request
        .target()
        .split_once('?')
        .unwrap_or((request.target(), ""));
    let commit = format!("X-Repo-Commit: {COMMIT}");
    let as_json = |value: serde_json::Value| {
        ok(value.to_string()).with("Content-Type: application/json | Vary: Origin")
    };
    match path.rsplit('/').next().unwrap() {
        _ if path.contains("secret") && request.header("authorization") != "Bearer hf_owner" => {
            status(401).with("X-Error-Code: RepoNotFound")
        }
        _ if path.starts_with("/bridge/") && query.contains("Signature=sealed") => file(request, &weights, "xet"),
        _ if path.starts_with("/bridge/") => status(403),
        _ if path.starts_with("/api/resolve-cache/") => ok(CONFIG).etag(COMMIT).with(&commit),
        _ if path.contains("/tree/") => as_json(json!([
            { "type": "file", "path": "config.json", "size": CONFIG.len(), "oid": COMMIT },
            { "type": "file", "path": "model.safetensors", "size": weights.len(), "oid": COMMIT,
              "lfs": { "oid": hex, "size": weights.len(), "pointerSize": 130 } },
        ])),
        _ if path.starts_with("/api/models/") => as_json(json!({
            "id": "org/model",
            "sha": COMMIT,
            "siblings": [{ "rfilename": "config.json" }, { "rfilename": "model.safetensors" }],
        })),
        "config.json" => status(307).with(&format!(
            "Location: /api/resolve-cache/models{}?etag=1 | X-Linked-ETag: \"{COMMIT}\" | {commit}",
            path.replace("/resolve/", "/")
        )),
        "model.safetensors" => status(302).with(&format!(
            "Location: https://{}/bridge/1?Expires=1&Signature=sealed{}&response-content-disposition=inline%3B+filename*%3Da \
             | X-Linked-ETag: \"{hex}\" | X-Linked-Size: {} | {commit}",
            request.header("host").replace("site", "other"),
            fastrand::u64(..),
            weights.len()
        )),
        _ => status(404).with(&format!("X-Error-Code: EntryNotFound | {commit}")),
    }
}

/// As a machine that has nothing yet. Gives what it cost the link, or what the client said.
fn download(site: &Site, proxy: &Proxy, model: &str, token: Option<&str>) -> Result<usize, String> {
    let home = tempfile::tempdir().unwrap();
    let mut python = program(PYTHON, home.path());
    python
        .args(["-c", DOWNLOAD, model])
        .env("HF_ENDPOINT", site.url(""))
        .env("HF_HUB_DISABLE_XET", "1")
        .env("HF_HUB_DISABLE_TELEMETRY", "1")
        .env("HTTPS_PROXY", format!("http://{}", proxy.address))
        .env("SSL_CERT_FILE", proxy.data("ca/ca.pem"))
        .envs(token.map(|token| ("HF_TOKEN", token)));
    let before = site.origin.bytes_sent();
    let output = python.output().unwrap();
    if !output.status.success() {
        return Err(String::from_utf8_lossy(&output.stderr).into_owned());
    }
    let read = |name| std::fs::read(home.path().join("model").join(name)).unwrap();
    assert!(read("model.safetensors") == layer(1) && read("config.json") == CONFIG.as_bytes());
    Ok(site.origin.bytes_sent() - before)
}

#[test]
#[ignore = "needs huggingface_hub in target/python"]
fn huggingface_hub_downloads_twice_offline_and_as_a_stranger() {
    let mut site = Site::new(Origin::new(answer));
    let mut proxy = site.intercepted(SERVICE);
    for (model, token) in [("org/secret", Some("hf_owner")), ("org/model", None)] {
        let [once, again] = [(); 2].map(|()| download(&site, &proxy, model, token).unwrap());
        assert!(
            once > 1_200_000 && again < once / 50,
            "{model}: {once}, then {again}"
        );
    }
    assert!(
        download(&site, &proxy, "org/secret", None)
            .unwrap_err()
            .contains("401")
    );

    site.go_down();
    proxy.restart();

    assert_eq!(download(&site, &proxy, "org/model", None), Ok(0));
    assert!(download(&site, &proxy, "org/secret", None).is_err());
}
