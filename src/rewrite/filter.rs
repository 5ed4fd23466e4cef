//! Row filters. Each becomes the first of its table's row-security conditions, so Postgres tests it before
//! any condition of the agent's that could tell of a row.

use super::condition::{self, Analysed};
use super::write::keep_within_filter;
use crate::analysis::survey::{Origin, Survey};
use crate::error::{Error, Result};
use crate::pg::boundary::catch;
use crate::pg::condition::{Kept, compute_constants_once, expand_subqueries, only_in, point_at};
use crate::pg::expr::Expr;
use crate::policy::{self, KeptFilter, Policy, Relation, RowFilter};
use crate::sabotage::without;
use std::rc::Rc;

/// What is known of a query that reads a filtered table.
#[derive(Clone, Copy, Default)]
pub struct Filtered {
    pub may_quote_rows: bool,
}

/// Adds the filters to a query that has passed the gates, and to its survey. The analyses before this
/// therefore see only what the agent wrote.
pub fn add(survey: &mut Survey, policy: &Policy) -> Result<Option<Filtered>> {
    if without("filters") {
        return Ok(None);
    }
    let mut filtered: Option<Filtered> = None;
    // The scopes that the filters add read real rows.
    for scope in 0..survey.scopes.len() {
        if !survey.scopes[scope].origin.is_masked() {
            continue;
        }
        for position in 0..survey.scopes[scope].sources.len() {
            let (level, source) = (&survey.scopes[scope], &survey.scopes[scope].sources[position]);
            let is_filtered = |table: &&Rc<Relation>| table.is_filtered() && !level.is_excluded(source);
            let Some(relation) = source.relation.as_ref().filter(is_filtered).map(Rc::clone) else {
                continue;
            };
            let (entry, index, with_children) = (source.entry, source.index, source.with_children);
            let write = level.write.clone().filter(|_| level.writes_to(source));
            // Each use needs a tree of its own.
            let mut new_condition = || {
                let mut conditions = Vec::new();
                for filter in
                    relation.filters.iter().filter(|filter| with_children || filter.only_in.is_none())
                {
                    let (tree, may_quote_rows) = tree_of(filter, &relation)?;
                    filtered.get_or_insert_default().may_quote_rows |= may_quote_rows;
                    point_at(tree, index);
                    let origin = Origin::RowFilter { author: condition::lender(&filter.stored) };
                    survey.add_condition(scope, origin, tree, policy)?;
                    conditions.push(tree);
                }
                Ok(conditions)
            };
            if write.as_ref().is_none_or(|write| write.scans_target()) {
                let conditions = new_condition()?;
                if !conditions.is_empty() {
                    entry.filter_rows(&conditions);
                }
            }
            if let Some(write) = write {
                keep_within_filter(&write, &relation, new_condition, policy)?;
            }
        }
    }
    Ok(filtered)
}

/// A fresh tree of the filter over `relation`, and whether its errors may quote a row.
fn tree_of(filter: &RowFilter, relation: &Relation) -> Result<(Expr, bool)> {
    let functions = policy::function_changes();
    if let Some(kept) = filter.kept.borrow().as_ref().filter(|kept| kept.functions == functions) {
        return Ok((kept.tree.copy(), kept.may_quote_rows));
    }
    let read = || {
        let analysed = Analysed::stored(&filter.stored, relation.oid)?;
        let facts = (analysed.may_quote_rows(), analysed.reads_relations());
        expand_subqueries(analysed.tree, condition::lender(&filter.stored));
        Ok((analysed.tree, facts))
    };
    let (mut tree, (may_quote_rows, reads_relations)) =
        match catch(|| condition::as_author(&filter.stored, read)) {
            Ok(Ok(read)) => read,
            Ok(Err(Error { message, .. })) => return Err(closed(relation, &message)),
            Err(caught) if caught.code == Error::CANCELED => return Err(Error::canceled()),
            Err(caught) => return Err(closed(relation, &caught.message)),
        };
    compute_constants_once(tree);
    if let Some(tables) = &filter.only_in {
        tree = only_in(tables, tree);
    }
    // Other tables must be locked for each query, and their views and row security expanded as they are then.
    if !reads_relations {
        filter.kept.replace(Some(KeptFilter { tree: Kept::new(tree), may_quote_rows, functions }));
    }
    Ok((tree, may_quote_rows))
}

fn closed(relation: &Relation, why: &str) -> Error {
    Error::refused(
        "row_filter",
        format!("{} is closed because a row filter does not fit it ({why})", relation.name),
        "Use other tables, and ask an administrator to run agentmask.doctor().",
    )
}
