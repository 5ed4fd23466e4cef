//! The functions that SQL calls. `functions` takes their arguments apart; the larger ones have a file each.

mod dialect;
pub mod filters;
pub mod functions;
mod limits;
mod listings;
pub mod migrations;
mod readable;
mod validate;
pub mod writes;
