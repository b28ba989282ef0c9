//! From logs on disk to a model on disk, for `train` and for the proxy's own retraining.
//!
//! All of it blocks, and no request waits for it. The trainer calls nobody: it publishes each model
//! on a channel, which the prefetcher follows.

pub mod files;
mod model_file;
mod train;
mod trainer;

pub use self::model_file::set_aside;
pub use self::train::{Trained, train};
pub use self::trainer::{Models, Settings, Trainer};
