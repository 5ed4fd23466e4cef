//! Tests against real servers, one file per topic. Run them with `scripts/test-server`.

mod administration;
mod allowlist;
mod audit;
mod basics;
mod clients;
mod coexistence;
mod describe;
mod doc_examples;
mod doctor;
mod documents;
mod guardrails;
mod identity;
mod leaks;
mod life_cycle;
mod mask_options;
mod masks;
mod portable;
mod project;
mod property;
mod reference;
mod suggest;
mod support;
mod token_index;
mod upgrades;
mod upkeep;
