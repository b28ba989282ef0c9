mod learn;
mod pattern;
mod policy;
mod traffic;
mod units;

fn main() {}
