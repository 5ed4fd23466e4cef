//! Tests against real servers, one file per topic. Run them with `scripts/test-server`.

mod administration;
mod audit;
mod basics;
mod guardrails;
mod identity;
mod leaks;
mod masks;
mod support;
mod token_index;
