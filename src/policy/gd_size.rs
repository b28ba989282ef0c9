//! GreedyDual-Size, with a cost of 1 for every object.

pub fn key(clock: f64, _count: f64, size: f64) -> f64 {
    clock + 1.0 / size
}
