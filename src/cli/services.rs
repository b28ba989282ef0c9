//! `forecache services`

use super::offline::print;
use crate::services::BUILT_IN;

pub fn run() -> anyhow::Result<()> {
    print(BUILT_IN)
}
