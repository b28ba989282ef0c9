//! What is known of the services that deliver large files: registries, model hubs, release pages,
//! mirrors and update networks. It does no I/O.
//!
//! `definition.rs` is a service as the config states it, and `catalog.rs` says from all of them
//! what a URL is. `registry.rs`, `manifest.rs` and `image.rs` are the OCI distribution protocol.

pub mod apt;
mod catalog;
mod definition;
mod digest;
mod hosts;
mod image;
mod manifest;
mod pattern;
mod registry;
mod wanted;

pub use self::catalog::{Catalog, Entry, Role};
pub use self::definition::{BUILT_IN, Definitions, with_built_in};
pub use self::digest::{Digest, Hasher};
pub use self::hosts::Hosts;
pub use self::image::{Image, Platform};
pub use self::manifest::{ACCEPTED_MANIFESTS, Descriptor, LARGEST_MANIFEST, Manifest};
pub use self::registry::{
    CONTENT_DIGEST, Challenge, Endpoint, Reference, Repository, Scope, issued_tokens, names_nobody,
};
pub use self::wanted::{Item, Platforms, Wanted};
