//! The requests that the predictors expect, as a policy remembers them.
//!
//! Only weights above 0 are kept, so the table is no larger than the set of live predictions.

use foldhash::HashMap;

use crate::base::traffic::Id;

#[derive(Default)]
pub struct Expected(HashMap<Id, f32>);

impl Expected {
    pub fn set(&mut self, url: Id, weight: f32) {
        if weight > 0.0 {
            self.0.insert(url, weight);
        } else {
            self.0.remove(&url);
        }
    }

    pub fn weight(&self, url: Id) -> f32 {
        self.0.get(&url).copied().unwrap_or(0.0)
    }
}
