//! Least frequently used. Counts never age, and are lost with the object.

pub fn key(_clock: f64, count: f64, _size: f64) -> f64 {
    count
}
