//! Advice about statements. `guard` decides what to enforce of it.

mod dialect;
pub mod readable;
pub mod risk;
pub mod shape;
pub mod validate;
