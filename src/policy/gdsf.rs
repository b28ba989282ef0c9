//! GreedyDual-Size with frequency, with a cost of 1 for every object.

pub fn key(clock: f64, count: f64, size: f64) -> f64 {
    clock + count / size
}
