//! Every setting, its default, and where its value comes from.
//!
//! A [`Config`] that `load` gives has passed every check in `validate.rs`. Each layer of the proxy
//! copies what it needs into settings of its own.

pub mod access_rules;
pub mod learning;
mod load;
mod openness;
mod root;
pub mod sections;
mod slips;
mod validate;
pub mod values;

pub use self::load::{ConfigArgs, check_text, read_text};
pub use self::root::Config;
pub use self::validate::Reloaded;
