//! What a manifest or an index says that an image is made of.

use serde::Deserialize;

use super::digest::Digest;
use super::image::Platform;

/// Registries need not take a larger one.
pub const LARGEST_MANIFEST: usize = 4 << 20;

/// For Accept.
pub const ACCEPTED_MANIFESTS: &str = "application/vnd.oci.image.index.v1+json, \
    application/vnd.oci.image.manifest.v1+json, \
    application/vnd.docker.distribution.manifest.list.v2+json, \
    application/vnd.docker.distribution.manifest.v2+json";

#[derive(Debug, Default, Deserialize)]
pub struct Manifest {
    /// An index has these, and no blobs.
    #[serde(default)]
    pub manifests: Vec<Descriptor>,
    pub config: Option<Descriptor>,
    #[serde(default)]
    layers: Vec<Descriptor>,
}

#[derive(Debug, Deserialize)]
pub struct Descriptor {
    pub digest: Digest,
    #[serde(default)]
    pub size: u64,
    pub platform: Option<Platform>,
    /// Where a layer is that the registry does not have.
    #[serde(default)]
    urls: Vec<String>,
}

impl Manifest {
    pub fn parse(bytes: &[u8]) -> serde_json::Result<Self> {
        serde_json::from_slice(bytes)
    }

    /// Those that come from the registry.
    pub fn blobs(&self) -> impl Iterator<Item = &Descriptor> {
        let all = self.config.iter().chain(&self.layers);
        all.filter(|blob| blob.urls.is_empty())
    }

    /// Without the attestations, which no client runs.
    pub fn images(&self) -> impl Iterator<Item = &Descriptor> {
        let is_image = |it: &&Descriptor| it.platform.as_ref().is_none_or(Platform::is_known);
        self.manifests.iter().filter(is_image)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn foreign_layers_and_attestations_are_left_out() {
        let [a, b, c] = [b"a", b"b", b"c"].map(|bytes| Digest::of(bytes));
        let json = serde_json::json!({
            "config": { "digest": a },
            "layers": [{ "digest": b, "urls": ["https://a.test/"] }, { "digest": c, "size": 1 }],
            "manifests": [
                { "digest": a, "platform": { "os": "unknown", "architecture": "unknown" } },
                { "digest": b, "platform": { "os": "linux", "architecture": "arm", "variant": "v7" } },
            ],
        });

        let manifest = Manifest::parse(json.to_string().as_bytes()).unwrap();

        assert!(manifest.blobs().map(|blob| blob.digest).eq([a, c]));
        assert!(manifest.images().map(|image| image.digest).eq([b]));
    }

    #[test]
    fn fuzzed_manifests_name_only_digests_that_are_safe_in_a_path() {
        let digest = Digest::of(b"a");
        let part = serde_json::json!({
            "digest": digest, "size": 5, "urls": [],
            "platform": { "os": "linux", "architecture": "arm", "variant": "v7" },
        });
        let sample = serde_json::json!({ "config": part, "layers": [part], "manifests": [part] });
        crate::base::fuzz::fuzz(&[sample.to_string().as_bytes()], |input| {
            let manifest = Manifest::parse(input).unwrap_or_default();
            for part in manifest.blobs().chain(manifest.images()) {
                assert_eq!(
                    Digest::in_path(&format!("/blobs/{}", part.digest)),
                    Some(part.digest)
                );
                assert!(
                    part.platform
                        .as_ref()
                        .is_none_or(|platform| platform.accepts(platform))
                );
            }
        });
    }
}
