//! GreedyDual-Size, with a cost of 1 for every object: it favours small objects, however seldom
//! requested.

pub fn key(clock: f64, _count: f64, size: f64) -> f64 {
    clock + 1.0 / size
}
