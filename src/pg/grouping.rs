//! GROUP BY, where the parser has admitted a column because a grouped primary key determines it.

use super::expr::{Expr, Kind, collect};
use super::list::{self, node};
use super::query::Query;
use super::{Oid, compat};
use pgrx::pg_sys::{self, NodeTag};
use std::ptr::null_mut;

/// A node's children, less those that the query `depth` levels up, or one above it, aggregates.
fn outside_aggregation(expr: Expr, depth: u32) -> Vec<Expr> {
    // SAFETY: each cast follows the node's tag.
    unsafe {
        match expr.tag() {
            NodeTag::T_Aggref if (*expr.ptr::<pg_sys::Aggref>()).agglevelsup >= depth => {
                Vec::from_iter(Expr::new((*expr.ptr::<pg_sys::Aggref>()).aggdirectargs))
            }
            NodeTag::T_GroupingFunc if (*expr.ptr::<pg_sys::GroupingFunc>()).agglevelsup >= depth => {
                Vec::new()
            }
            _ => expr.children(),
        }
    }
}

impl Query {
    /// The expressions and subqueries directly below this query.
    fn parts(self) -> Vec<Expr> {
        let mut parts = Vec::new();
        // SAFETY: the handle is valid, and `collect` gets the vector that it expects.
        unsafe { pg_sys::query_tree_walker(self.ptr(), Some(collect), (&raw mut parts).cast(), 0) };
        parts
    }

    /// The primary keys that the parser has relied on.
    pub fn determining_keys(self) -> Vec<Oid> {
        // SAFETY: the handle is valid, and the list holds OIDs.
        unsafe { list::oids((*self.ptr()).constraintDeps) }
    }

    /// The references to this level's columns that are neither aggregated nor part of a GROUP BY expression.
    pub fn ungrouped_columns(self) -> Vec<Expr> {
        // SAFETY: the handle is valid, and each list holds what its field's name says.
        unsafe {
            let query = &*self.ptr();
            let key = |clause| Expr::new(pg_sys::get_sortgroupclause_expr(clause, query.targetList));
            let mut grouped: Vec<Expr> = list::items(query.groupClause).filter_map(key).collect();
            let keys = grouped.len();
            // Each node has the number of subqueries between it and this level.
            let written = self.targets().map(|target| target.expr).chain(self.having());
            let mut work: Vec<(Expr, u32)> = written.map(|expr| (expr, 0)).collect();
            while let Some((expr, depth)) = work.pop() {
                let (below, depth) = match expr.kind() {
                    _ if depth == 0 && grouped.iter().any(|key| key.same_as(expr)) => continue,
                    Kind::Var(var) if var.levels_up() != depth => continue,
                    Kind::Var(_) if depth > 0 => {
                        let copy = pg_sys::copyObjectImpl(expr.ptr()).cast::<pg_sys::Var>();
                        (*copy).varlevelsup = 0;
                        (Vec::from_iter(Expr::new(copy)), 0)
                    }
                    Kind::Var(var) => {
                        let entry = list::nth::<pg_sys::RangeTblEntry>(query.rtable, var.source() - 1);
                        if entry.is_some_and(|entry| compat::group_expressions(&*entry).is_none()) {
                            grouped.push(expr);
                        }
                        continue;
                    }
                    Kind::Subquery(body) => (body.parts(), depth + 1),
                    _ => (outside_aggregation(expr, depth), depth),
                };
                work.extend(below.into_iter().map(|expr| (expr, depth)));
            }
            grouped.split_off(keys)
        }
    }

    /// Adds an expression to GROUP BY. False if its type has no equality.
    pub fn group_by(self, expr: Expr) -> bool {
        // SAFETY: the handles are valid. The new target is a copy, and gets the next free numbers.
        unsafe {
            let (query, clause) = (&mut *self.ptr(), node!(SortGroupClause, T_SortGroupClause));
            let (less, equal, hashable) = (&mut clause.sortop, &mut clause.eqop, &mut clause.hashable);
            pg_sys::get_sort_group_operators(
                expr.type_().oid,
                false,
                false,
                false,
                less,
                equal,
                null_mut(),
                hashable,
            );
            if clause.eqop == Oid::INVALID {
                return false;
            }
            let targets = list::items::<pg_sys::TargetEntry>(query.targetList);
            let number = targets.len() as i16 + 1;
            clause.tleSortGroupRef = targets.map(|target| (*target).ressortgroupref).max().unwrap_or(0) + 1;
            let target =
                pg_sys::makeTargetEntry(pg_sys::copyObjectImpl(expr.ptr()).cast(), number, null_mut(), true);
            (*target).ressortgroupref = clause.tleSortGroupRef;
            query.targetList = list::extend(query.targetList, [target]);
            query.groupClause = list::extend(query.groupClause, [&raw mut *clause]);
            true
        }
    }
}
