//! Registries, model hubs, release pages and mirrors: imitated in `world.rs`, and with real
//! programs in `real_*.rs`.

mod files;
mod images;
mod listing;
mod outages;
mod prefill;
mod private;
mod real_hub_client;
mod real_registry;
mod world;

pub use self::world::digest;
