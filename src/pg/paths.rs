//! What the planner knows about a table: its indexes and statistics.

use super::expr::{self, Expr, Kind};
use super::list::{self, node};
use super::{Oid, compat};
use pgrx::pg_sys::{self, SysCacheIdentifier as Cache};
use std::ptr::null_mut;

/// One table in one query, while it is planned.
#[derive(Clone, Copy, PartialEq)]
pub struct Scan {
    pub(super) root: *mut pg_sys::PlannerInfo,
    pub(super) rel: *mut pg_sys::RelOptInfo,
}

#[derive(Clone, Copy)]
pub struct Index(pub(super) *mut pg_sys::IndexOptInfo);

fn columns_in<T>(expressions: *mut T) -> impl Iterator<Item = i16> {
    // SAFETY: callers pass an expression or a list of them.
    let nodes = unsafe { Expr::new(expressions) }.into_iter().flat_map(Expr::nodes);
    nodes.filter_map(|node| if let Kind::Var(var) = node.kind() { Some(var.column()) } else { None })
}

impl Index {
    fn node(&self) -> &pg_sys::IndexOptInfo {
        // SAFETY: the handle is valid.
        unsafe { &*self.0 }
    }

    /// For each key, the columns that it is made of. 0 is the whole row.
    pub fn key_columns(self) -> Vec<Vec<i16>> {
        let index = self.node();
        // SAFETY: there is a number for each key, and an expression for each number that is 0.
        unsafe {
            let mut expressions = list::items::<pg_sys::Node>(index.indexprs);
            let columns = |key| match *index.indexkeys.add(key) {
                0 => expressions.next().into_iter().flat_map(columns_in).collect(),
                column => vec![column as i16],
            };
            (0..index.nkeycolumns as usize).map(columns).collect()
        }
    }

    /// The first key, if that is a plain column and the index has all rows.
    pub fn leading_column(self) -> Option<i16> {
        // SAFETY: an index has a key.
        let column = unsafe { *self.node().indexkeys } as i16;
        (column > 0 && self.node().indpred.is_null()).then_some(column)
    }

    pub fn predicate_columns(self) -> Vec<i16> {
        columns_in(self.node().indpred).collect()
    }

    pub fn is_btree(self) -> bool {
        self.node().relam == pg_sys::BTREE_AM_OID
    }

    /// Makes the planner treat the later keys as if they were INCLUDE columns.
    pub fn keep_keys(self, count: usize) {
        // SAFETY: the handle is valid, and its arrays only get longer than needed.
        unsafe {
            ((*self.0).nkeycolumns, (*self.0).unique) = (self.node().nkeycolumns.min(count as i32), false)
        }
    }

    /// Whether it looks each column up on its own, so that one column's values cannot cause
    /// false matches on another.
    pub fn keeps_columns_apart(self) -> bool {
        [pg_sys::BTREE_AM_OID, pg_sys::GIN_AM_OID, pg_sys::BRIN_AM_OID].contains(&self.node().relam)
    }

    /// A bitmap scan returns rows in the table's order, not the index's.
    pub fn allow_only_bitmap_scans(self) {
        // SAFETY: the handle is valid.
        unsafe { ((*self.0).amhasgettuple, (*self.0).amcanparallel) = (false, false) }
    }

    pub fn first_expression(self) -> Option<Expr> {
        // SAFETY: the list holds expressions.
        unsafe { Expr::new(list::nth::<pg_sys::Node>(self.node().indexprs, 0)?) }
            .filter(|_| self.node().indexoid != Oid::INVALID)
    }
}

impl Scan {
    /// # Safety
    /// Both come from a planner hook, and `rel` is a base relation.
    pub unsafe fn new(root: *mut pg_sys::PlannerInfo, rel: *mut pg_sys::RelOptInfo) -> Scan {
        Scan { root, rel }
    }

    fn rel(&self) -> &pg_sys::RelOptInfo {
        // SAFETY: the handle is valid.
        unsafe { &*self.rel }
    }

    /// Its range-table index.
    pub fn source(self) -> usize {
        self.rel().relid as usize
    }

    pub fn indexes(self) -> impl Iterator<Item = Index> {
        // SAFETY: the list holds indexes.
        unsafe { list::items(self.rel().indexlist) }.map(Index)
    }

    pub fn retain_indexes(self, keep: impl FnMut(&Index) -> bool) {
        let kept: Vec<Index> = self.indexes().filter(keep).collect();
        if kept.len() != self.indexes().count() {
            // SAFETY: the handle is valid.
            unsafe { (*self.rel).indexlist = list::of(kept.iter().map(|index| index.0)) }
        }
    }

    /// Drops extended statistics that involve a column for which `hidden` holds.
    pub fn drop_statistics(self, hidden: impl Fn(i16) -> bool) {
        // SAFETY: the list holds StatisticExtInfos.
        unsafe {
            let clean = |&info: &*mut pg_sys::StatisticExtInfo| {
                !expr::members((*info).keys)
                    .into_iter()
                    .map(|key| key as i16)
                    .chain(columns_in((*info).exprs))
                    .any(&hidden)
            };
            (*self.rel).statlist = list::of(list::items(self.rel().statlist).filter(clean));
        }
    }

    /// Makes the planner ask `get_index_stats_hook` about an expression. It asks only about
    /// indexed ones, so this adds an index that has no keys and supports no kind of scan.
    pub fn request_statistics_hook(self, expression: Expr) {
        /// The planner may cost a path before it finds that it has no use for it.
        unsafe extern "C-unwind" fn estimate(
            _root: *mut pg_sys::PlannerInfo,
            _path: *mut pg_sys::IndexPath,
            _loops: f64,
            startup_cost: *mut f64,
            total_cost: *mut f64,
            selectivity: *mut f64,
            correlation: *mut f64,
            pages: *mut f64,
        ) {
            // SAFETY: the planner passes five places for the answers.
            [startup_cost, total_cost, selectivity, correlation, pages]
                .into_iter()
                .for_each(|answer| unsafe { *answer = 1.0 });
        }
        // SAFETY: every array that is read for an unusable index has its one entry.
        unsafe {
            let index = node!(IndexOptInfo, T_IndexOptInfo);
            (index.rel, index.ncolumns, index.hypothetical) = (self.rel, 1, true);
            index.indexkeys = pg_sys::palloc0(size_of::<i32>()).cast();
            index.canreturn = pg_sys::palloc0(size_of::<bool>()).cast();
            index.indexprs = list::of([expression.ptr::<pg_sys::Node>()]);
            // The bindings give this field another type in each version.
            (&raw mut index.amcostestimate).cast::<*const ()>().write(estimate as *const ());
            (*self.rel).indexlist = pg_sys::lappend(self.rel().indexlist, (&raw mut *index).cast());
        }
    }

    pub fn conditions(self) -> impl Iterator<Item = Expr> {
        // SAFETY: the list holds restrictions.
        unsafe {
            list::items::<pg_sys::RestrictInfo>(self.rel().baserestrictinfo)
                .filter_map(|info| Expr::new((*info).clause))
        }
    }

    /// The table of which this is a partition or child.
    pub fn parent(self) -> Option<Scan> {
        // SAFETY: the array is NULL or has an entry for each relation. A parent is built before its children.
        unsafe {
            let links = (*self.root).append_rel_array;
            let link = if links.is_null() { None } else { (*links.add(self.source())).as_ref() }?;
            let rel = *(*self.root).simple_rel_array.add(link.parent_relid as usize);
            (!rel.is_null()).then_some(Scan { rel, ..self })
        }
    }

    /// The planner joins the first row-security condition `a = b` and the query's `a = c` to `c = b`, and counts
    /// that as part of the first. This puts such conditions back among the query's own.
    pub fn demote_derived_conditions(self) {
        // SAFETY: the lists hold restrictions. One that has an equivalence class is an operator with two operands.
        unsafe {
            let operands = |info: *mut pg_sys::RestrictInfo| {
                Expr::new((*info).clause).into_iter().flat_map(Expr::children).map(Expr::bare)
            };
            for info in list::items::<pg_sys::RestrictInfo>(self.rel().baserestrictinfo) {
                let Some(class) = (*info).left_ec.as_ref().filter(|_| (*info).security_level == 0) else {
                    continue;
                };
                let sources = list::items::<pg_sys::RestrictInfo>(class.ec_sources);
                let firsts: Vec<Expr> =
                    sources.filter(|&source| (*source).security_level == 0).flat_map(operands).collect();
                let is_foreign = |operand: Expr| {
                    pg_sys::contain_var_clause(operand.ptr())
                        && !firsts.iter().any(|first| first.same_as(operand))
                };
                if operands(info).any(is_foreign) {
                    (*info).security_level = class.ec_max_security;
                }
            }
        }
    }

    /// Has the scan test its first row-security condition before all others. Postgres lets a leakproof one go
    /// first if it is cheaper, and one that fails without quoting its row counts as leakproof.
    pub fn test_first_condition_first(self) {
        // SAFETY: the list holds restrictions. The scan's paths have their costs by now.
        unsafe {
            for info in list::items::<pg_sys::RestrictInfo>(self.rel().baserestrictinfo) {
                let mut cost = pg_sys::QualCost::default();
                pg_sys::cost_qual_eval_node(&mut cost, info.cast(), self.root);
                if (*info).security_level == 0 && cost.per_tuple >= 0.0 {
                    // These keep their order among themselves.
                    (*info).eval_cost.per_tuple = -1e-9 / (1.0 + cost.per_tuple);
                }
            }
        }
    }

    /// Adds the paths that `index` offers for `implied`, which follows from `condition`. The
    /// scan's own conditions are still checked on each row.
    pub fn add_index_paths(self, index: Index, condition: Expr, implied: Expr) {
        // SAFETY: the handles are valid, and the list of indexes is put back.
        unsafe {
            if pg_sys::is_dummy_rel(self.rel) {
                return;
            }
            let restrictions = pg_sys::list_copy((*index.0).indrestrictinfo);
            let restriction = compat::restriction(self.root, implied.ptr());
            // It picks the rows that the scan's own condition does, whether or not the index is analysed.
            (*restriction).norm_selec = pg_sys::clause_selectivity(
                self.root,
                condition.ptr(),
                0,
                pg_sys::JoinType::JOIN_INNER,
                null_mut(),
            );
            (*index.0).indrestrictinfo = pg_sys::lappend(restrictions, restriction.cast());
            let all = std::mem::replace(&mut (*self.rel).indexlist, list::of([index.0]));
            pg_sys::create_index_paths(self.root, self.rel);
            (*self.rel).indexlist = all;
        }
    }
}

/// The planner's question about a column or an expression.
pub struct VariableStats(*mut pg_sys::VariableStatData);

impl VariableStats {
    /// # Safety
    /// `data` comes from a statistics hook.
    pub unsafe fn new(data: *mut pg_sys::VariableStatData) -> VariableStats {
        VariableStats(data)
    }

    /// The table, whether it is read with its children, and the expression.
    ///
    /// # Safety
    /// `root` comes from the same call of `get_index_stats_hook`, about an index from `request_statistics_hook`.
    pub unsafe fn subject(&self, root: *mut pg_sys::PlannerInfo) -> Option<(Oid, bool, Expr)> {
        // SAFETY: the caller's promise: examine_variable has set both fields.
        unsafe {
            let entry = &**(*root).simple_rte_array.add((*self.0).rel.as_ref()?.relid as usize);
            Some((entry.relid, entry.inh, Expr::new((*self.0).var)?))
        }
    }

    /// The planner may have left an earlier answer there, already released.
    pub fn set_none(&self) {
        // SAFETY: the handle is valid.
        unsafe { (*self.0).statsTuple = null_mut() }
    }

    /// Answers with a column's share of NULLs and number of distinct values, and nothing else.
    pub fn set_counts(&self, table: Oid, with_children: bool, column: i16) {
        unsafe extern "C-unwind" fn free(tuple: pg_sys::HeapTuple) {
            // SAFETY: the tuple is the copy made below.
            unsafe { pg_sys::heap_freetuple(tuple) }
        }
        // SAFETY: the copy is a pg_statistic row. A slot whose kind is 0 is never read.
        unsafe {
            let none = pg_sys::Datum::null();
            let tuple = pg_sys::SearchSysCacheCopy(
                Cache::STATRELATTINH as i32,
                table.into(),
                column.into(),
                with_children.into(),
                none,
            );
            if tuple.is_null() {
                return;
            }
            let row = &mut *pg_sys::GETSTRUCT(tuple).cast::<pg_sys::FormData_pg_statistic>();
            (row.stakind1, row.stakind2, row.stakind3, row.stakind4, row.stakind5, row.stawidth) =
                (0, 0, 0, 0, 0, 0);
            (*self.0).freefunc = Some(free);
            ((*self.0).statsTuple, (*self.0).acl_ok) = (tuple, true);
        }
    }
}
