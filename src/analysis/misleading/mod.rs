//! Finds where a query would pass off a fact about placeholders as a fact about the data.
//!
//! `walk`, `clauses` and `expression` follow each value from its column to its use, and know it by its `meaning`.
//! Each use has a `Need`, and the `verdict` lists those that a mask does not meet. `functions`, `email`, `bucket`
//! and `json` know the calls that leave a masked value usable. Nothing here reads a row, so the verdict tells
//! nothing of the data. What depends on a constant or a parameter becomes one of the `checks` of each execution.

mod bucket;
mod checks;
mod clauses;
mod email;
mod expression;
mod functions;
mod json;
mod meaning;
mod verdict;
mod walk;
mod wording;
mod writes;

pub use verdict::{Demand, Finding, Need, Verdict};
pub use walk::{Body, Search, judge};
