//! Keeps filtered rows out of what a running plan says besides its result: its errors, and its counts.

use super::frames;
use crate::pg::counts::Counted;
use crate::pg::plan::Plan;
use crate::policy;
use crate::rewrite::filter::Filtered;
use crate::sabotage::without;

/// A plan note. Its value says whether a filter's errors may quote a row.
const FILTERED: u8 = 16;

pub fn note(plan: Plan, filtered: Option<Filtered>) {
    if let Some(filtered) = filtered {
        plan.add_notes(&[(FILTERED, filtered.may_quote_rows.into())]);
    }
}

pub fn withholds_errors(plan: Plan) -> bool {
    plan.notes().any(|note| note == (FILTERED, 1))
}

/// Runs when a plan that was counting has run. An index can find a row before the filter drops it, so nearly
/// all that a scan counts would tell of the filtered rows that match the agent's conditions.
pub fn hide_counts(plan: Plan, top: Counted) {
    // Another extension may be counting a plan that has more rows to give.
    let Some(agent) = policy::known_agent().filter(|_| frames::runs_for_utility()) else { return };
    if !(agent.policy.has_filters() || plan.writes()) || without("filtered_counts") {
        return;
    }
    let is_filtered = plan.notes().any(|(tag, _)| tag == FILTERED);
    let mut work = vec![(top, None)];
    while let Some((node, scan_above)) = work.pop() {
        // A function that the plan calls may have read a filtered table too. And the WAL of a write tells how well the
        // agent's text compressed with hidden values.
        node.forget_buffers();
        let mut filtered_scan = None;
        if is_filtered {
            // Whether one of these has run tells whether some row has reached the condition that needs it.
            node.forget_init_plans();
            filtered_scan = match node.table() {
                Some(table) => agent.policy.relation(table).is_filtered().then_some(node),
                None => scan_above.filter(|_| node.makes_bitmap()),
            };
        }
        if let Some(scan) = filtered_scan {
            node.keep_only_rows();
            if node.makes_bitmap() {
                node.take_counts_of(scan);
            }
        }
        work.extend(node.children().into_iter().map(|child| (child, filtered_scan)));
    }
}
