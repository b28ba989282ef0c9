//! Faults that no client or origin can cause.
