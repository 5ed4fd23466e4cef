//! The properties can fail: with one piece of the rewrite switched off, each finds a counter-example.
//! Only a library built with the `sabotage` feature, as the tests' is, has the switch.

use super::{Counterexample, Setup, Tally, start_native, twin, worlds};
use std::ops::Range;

type Property = fn(&Setup, Range<u64>) -> Result<Tally, Counterexample>;

/// These seeds pass with the whole rewrite, in the tests of the properties themselves.
const SEEDS: Range<u64> = 1..7;

#[track_caller]
fn fails_without(piece: &str, properties: &[Property]) {
    // With the second wall down, what a property finds is a leak and not a refusal.
    let start = |encoding: &str| {
        let server = start_native(encoding, &format!("agentmask_test.without = '{piece}'"));
        server.admin().run("GRANT pg_read_all_data TO bot");
        server
    };
    for property in properties {
        let found = property(&Setup { start: &start, read_all_data: false, ..Setup::NATIVE }, SEEDS)
            .expect_err(piece);
        assert!(!["42501", "XX000"].iter().any(|code| found.story.contains(code)), "{found:?}");
    }
}

#[test]
fn whole_rows() {
    fails_without("whole_row", &[twin::check, worlds::check]);
}

#[test]
fn childrens_masks() {
    fails_without("child_masks", &[twin::check, worlds::check]);
}

#[test]
fn tables_under_views() {
    fails_without("views", &[twin::check, worlds::check]);
}

#[test]
fn sublinks() {
    fails_without("sublinks", &[twin::check, worlds::check]);
}

#[test]
fn index_order() {
    fails_without("index_order", &[worlds::check]);
}

#[test]
fn statistics() {
    fails_without("statistics", &[worlds::check]);
}

#[test]
fn masks_on_top_of_the_plan() {
    fails_without("output", &[twin::check]);
}

#[test]
fn settings_of_code_that_sees_real_values() {
    fails_without("pinned_settings", &[twin::check]);
}

#[test]
fn memoized_real_values() {
    fails_without("memoize", &[worlds::check]);
}

#[test]
fn a_childs_own_index() {
    fails_without("child_index", &[worlds::check]);
}

#[test]
fn grouping_by_a_masked_key() {
    fails_without("functional_dependency", &[twin::check]);
}

#[test]
fn one_token_through_views() {
    fails_without("one_token", &[twin::check]);
}

#[test]
fn fitting_a_functions_result() {
    fails_without("fitted_function", &[twin::check]);
}

#[test]
fn constants_that_act_as_stored() {
    fails_without("stored_constants", &[twin::check]);
}
