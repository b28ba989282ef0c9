//! GreedyDual-Size-Frequency (GDSF), with a cost of 1 for every object: it favours small, popular
//! objects.

pub fn key(clock: f64, count: f64, size: f64) -> f64 {
    clock + count / size
}
