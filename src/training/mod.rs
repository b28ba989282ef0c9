//! From logs on disk to a model on disk, for `train` and for the proxy's own retraining.

pub mod files;
mod model_file;
mod train;
mod trainer;

pub use self::model_file::set_aside;
pub use self::train::{Trained, train};
pub use self::trainer::{Models, Settings, Trainer};
