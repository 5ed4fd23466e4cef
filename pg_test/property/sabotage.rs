//! The properties can fail: with one piece of the rewrite switched off, each finds a counter-example.
//! Only a library built with the `sabotage` feature, as the tests' is, has the switch.

use super::columns::{GROUP, GROUPS, ID};
use super::schema::Schema;
use super::{Counterexample, Features, Setup, Tally, case, start_native, twin, worlds};
use crate::support::Server;
use std::ops::Range;

type Property = fn(&Setup, Range<u64>) -> Result<Tally, Counterexample>;

/// These seeds pass with the whole rewrite, in the tests of the properties themselves.
const SEEDS: Range<u64> = 1..7;

/// With the second wall down, what a property finds is a leak and not a refusal.
fn start_without(piece: &str, encoding: &str) -> Server {
    let server = start_native(encoding, &format!("agentmask_test.without = '{piece}'"));
    server.admin().run("GRANT pg_read_all_data TO bot");
    server
}

#[track_caller]
fn assert_is_leak(found: &Counterexample) {
    assert!(!["42501", "XX000"].iter().any(|code| found.story.contains(code)), "{found:?}");
}

#[track_caller]
fn fails_without(piece: &str, properties: &[Property]) {
    let start = |encoding: &str| start_without(piece, encoding);
    for property in properties {
        let setup = Setup { start: &start, read_all_data: false, ..Setup::NATIVE };
        assert_is_leak(&property(&setup, SEEDS).expect_err(piece));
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

/// Whether a child that only its parent can read has a number of its own, by which an index could order rows.
fn has_childs_own_number(schema: &Schema) -> bool {
    schema.tables.iter().filter(|child| !schema.may_be_named(child)).any(|child| {
        let root = &schema.tables[child.root];
        let has_own =
            child.columns.iter().any(|column| column.kind.is_integer() && !root.columns.contains(column));
        has_own && child.rows > GROUPS && !root.rule.hides(ID) && !root.rule.hides(GROUP)
    })
}

/// Few schemas have the shape for this fault, so the test picks seeds that do.
#[test]
fn a_childs_own_index() {
    // The property sets `any_order`, which changes the schema.
    let features =
        Features { any_order: true, foreign_tables: false, partitions: false, ..Setup::NATIVE.features };
    let start = |encoding: &str| start_without("child_index", encoding);
    let whole = Setup { features, read_all_data: false, ..Setup::NATIVE };
    let mut seeds =
        (1..1000).filter(|&seed| has_childs_own_number(&case::beginning(&features, seed).2)).take(6);
    let found = seeds
        .find_map(|seed| worlds::check(&Setup { start: &start, ..whole }, seed..seed + 1).err())
        .expect("child_index");
    assert_is_leak(&found);
    worlds::check(&whole, found.seed..found.seed + 1).unwrap();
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

#[test]
fn row_filters_and_what_hides_their_rows() {
    let pieces: [(&str, Property); 3] = [
        ("filters", twin::check),
        ("filtered_statistics", worlds::check),
        ("filtered_counts", worlds::check),
    ];
    for (piece, property) in pieces {
        let start = |encoding: &str| start_without(piece, encoding);
        let setup = Setup { start: &start, read_all_data: false, ..super::filters::SETUP };
        assert_is_leak(&property(&setup, 1..4).expect_err(piece));
    }
}
