//! Tests against real servers, one file per topic. Run them with `scripts/test-server`.

mod allowlist;
mod doc_examples;
mod doctor;
mod documents;
mod life_cycle;
mod support;
