//! LFU with dynamic ageing: a count starts from the key of the last victim, so old favourites are
//! overtaken.

pub fn key(clock: f64, count: f64, _size: f64) -> f64 {
    clock + count
}
