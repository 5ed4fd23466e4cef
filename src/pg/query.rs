//! Reading and changing a rewritten query tree.

use super::expr::{self, Expr};
use super::list::{self, node};
use super::{Oid, compat, text};
use pgrx::pg_sys::{self, NodeTag, RTEKind};
use std::ptr::null_mut;

/// What a set of selected columns has taken from their numbers.
pub(super) const OFFSET: i32 = pg_sys::FirstLowInvalidHeapAttributeNumber;

const SELECT: pg_sys::AclMode = pg_sys::ACL_SELECT as pg_sys::AclMode;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Query(*mut pg_sys::Query);

/// An entry of a query's range table.
#[derive(Clone, Copy)]
pub struct Entry {
    query: Query,
    entry: *mut pg_sys::RangeTblEntry,
    index: usize,
}

pub enum EntryKind {
    Table {
        oid: Oid,
        with_children: bool,
    },
    View {
        oid: Oid,
        body: Query,
    },
    Subquery(Query),
    Cte {
        name: &'static [u8],
        levels_up: u32,
    },
    Join,
    /// A column for each expression of GROUP BY.
    Grouping,
    /// Functions, VALUES, XMLTABLE and the like: rows made from `expressions`.
    Computed,
    /// Reads nothing: an empty FROM, or what is left of a view for its privilege check.
    Inert,
    /// The old or new rows of a statement, as its trigger gets them.
    Transition,
    Unknown,
}

#[derive(Clone, Copy)]
pub struct FromFunction(pub(super) *mut pg_sys::RangeTblFunction);

#[derive(Clone, Copy)]
pub struct Target {
    pub expr: Expr,
    pub number: i16,
    /// Only there to be sorted or grouped by.
    pub junk: bool,
    key: u32,
}

/// The FROM clause, flattened.
#[derive(Default)]
pub struct From {
    /// Range-table indexes of the things joined.
    pub items: Vec<usize>,
    /// Each explicit join's index, and one of its items.
    pub joins: Vec<(usize, usize)>,
    /// WHERE and every ON.
    pub conditions: Vec<Expr>,
}

impl Query {
    /// # Safety
    /// `query` is a valid tree, which the holder may change.
    pub unsafe fn new(query: *mut pg_sys::Query) -> Query {
        Query(query)
    }

    pub(super) fn ptr(self) -> *mut pg_sys::Query {
        self.0
    }

    fn node(&self) -> &pg_sys::Query {
        // SAFETY: the handle is valid.
        unsafe { &*self.0 }
    }

    fn field<T>(self, field: *mut T) -> Option<Expr> {
        // SAFETY: callers pass a field of this query that holds expressions.
        unsafe { Expr::new(field) }
    }

    pub fn only_reads(self) -> bool {
        let query = self.node();
        query.commandType == pg_sys::CmdType::CMD_SELECT
            && query.utilityStmt.is_null()
            && !query.hasModifyingCTE
    }

    /// The relations of this level that the query needs more than SELECT on. A rule can turn an UPDATE into such a SELECT.
    pub fn written_relations(self) -> impl Iterator<Item = Oid> {
        // SAFETY: the handle is valid.
        let all = unsafe { compat::all_permissions(self.0) };
        all.filter(|needed| needed.requiredPerms & !SELECT != 0).map(|needed| needed.relid)
    }

    pub fn locks_rows(self) -> bool {
        !self.node().rowMarks.is_null()
    }

    pub fn span(self) -> super::plan::Span {
        super::plan::Span::new(self.node().stmt_location, self.node().stmt_len)
    }

    pub fn entries(self) -> impl Iterator<Item = Entry> {
        // SAFETY: a range table is a list of entries, and we never lengthen one.
        unsafe { list::items(self.node().rtable) }.zip(1..).map(move |(entry, index)| Entry {
            query: self,
            entry,
            index,
        })
    }

    pub fn ctes(self) -> impl Iterator<Item = (&'static [u8], Query)> {
        // SAFETY: after analysis, each CTE holds a query. The name lives as long as the tree.
        unsafe {
            list::items::<pg_sys::CommonTableExpr>(self.node().cteList)
                .map(|cte| (text::bytes((*cte).ctename), Query((*cte).ctequery.cast())))
        }
    }

    /// The list that makes its result, which for a write is RETURNING.
    pub(super) fn result_list(self) -> *mut pg_sys::List {
        let query = self.node();
        if query.resultRelation == 0 { query.targetList } else { query.returningList }
    }

    pub fn targets(self) -> impl Iterator<Item = Target> {
        // SAFETY: a target list holds target entries, each with an expression.
        unsafe {
            list::items::<pg_sys::TargetEntry>(self.result_list()).filter_map(|target| {
                let target = &*target;
                Some(Target {
                    expr: Expr::new(target.expr)?,
                    number: target.resno,
                    junk: target.resjunk,
                    key: target.ressortgroupref,
                })
            })
        }
    }

    pub fn from(self) -> From {
        let mut from = From::default();
        // SAFETY: a join tree holds these three kinds of node.
        unsafe {
            let mut work: Vec<*mut pg_sys::Node> = vec![self.node().jointree.cast()];
            // Joins that wait for their leftmost item, which is the next one reached.
            let mut open = Vec::new();
            while let Some(node) = work.pop() {
                match node.as_ref().map(|node| node.type_) {
                    Some(NodeTag::T_FromExpr) => {
                        let list = &*node.cast::<pg_sys::FromExpr>();
                        work.extend(list::items(list.fromlist));
                        from.conditions.extend(Expr::new(list.quals));
                    }
                    Some(NodeTag::T_JoinExpr) => {
                        let join = &*node.cast::<pg_sys::JoinExpr>();
                        work.extend([join.rarg, join.larg]);
                        from.conditions.extend(Expr::new(join.quals));
                        open.push(join.rtindex as usize);
                    }
                    Some(NodeTag::T_RangeTblRef) => {
                        let item = (*node.cast::<pg_sys::RangeTblRef>()).rtindex as usize;
                        from.items.push(item);
                        from.joins.extend(open.drain(..).map(|join| (join, item)));
                    }
                    _ => {}
                }
            }
        }
        from
    }

    pub fn where_(self) -> Option<Expr> {
        // SAFETY: the join tree is NULL or valid.
        self.field(unsafe { self.node().jointree.as_ref() }?.quals)
    }

    pub fn having(self) -> Option<Expr> {
        self.field(self.node().havingQual)
    }

    pub fn limit(self) -> Option<Expr> {
        self.field(self.node().limitCount)
    }

    fn windows(self) -> impl Iterator<Item = &'static pg_sys::WindowClause> {
        // SAFETY: the list holds window clauses, which live as long as the tree.
        unsafe { list::items::<pg_sys::WindowClause>(self.node().windowClause).map(|window| &*window) }
    }

    /// LIMIT, OFFSET and the edges of window frames.
    pub fn bounds(self) -> impl Iterator<Item = Expr> {
        let frames = self.windows().flat_map(|window| [window.startOffset, window.endOffset]);
        frames
            .chain([self.node().limitCount, self.node().limitOffset])
            .filter_map(move |bound| self.field(bound))
    }

    /// The expressions of GROUP BY, ORDER BY, DISTINCT ON and windows.
    pub fn keys(self) -> impl Iterator<Item = Expr> {
        let query = self.node();
        let distinct_on = if query.hasDistinctOn { query.distinctClause } else { null_mut() };
        let windows = self.windows().flat_map(|window| [window.partitionClause, window.orderClause]);
        // SAFETY: all of these lists hold sort or group clauses.
        let keys: Vec<u32> = unsafe {
            let clauses = windows.chain([query.groupClause, query.sortClause, distinct_on]);
            clauses
                .flat_map(|clause| list::items::<pg_sys::SortGroupClause>(clause))
                .map(|key| (*key).tleSortGroupRef)
                .collect()
        };
        self.targets().filter(move |target| keys.contains(&target.key)).map(|target| target.expr)
    }

    pub fn is_set_operation(self) -> bool {
        !self.node().setOperations.is_null()
    }

    /// Whether it compares whole result rows: DISTINCT, or a set operation other than UNION ALL.
    pub fn compares_rows(self) -> bool {
        let compares = |node: Expr| {
            // SAFETY: the cast follows the tag.
            unsafe {
                pgrx::is_a(node.ptr(), NodeTag::T_SetOperationStmt)
                    && !(*node.ptr::<pg_sys::SetOperationStmt>()).groupClauses.is_null()
            }
        };
        (!self.node().distinctClause.is_null() && !self.node().hasDistinctOn)
            || self.field(self.node().setOperations).is_some_and(|tree| tree.nodes().any(compares))
    }

    /// Whether it sorts, groups or windows, and so holds rows in memory or in temporary files.
    pub fn holds_rows(self) -> bool {
        let query = self.node();
        let clauses = [query.sortClause, query.groupClause, query.distinctClause, query.windowClause];
        query.hasAggs || clauses.iter().any(|clause| !clause.is_null())
    }

    pub fn has_grouping_sets(self) -> bool {
        !self.node().groupingSets.is_null()
    }

    pub fn returns_one_row(self) -> bool {
        let query = self.node();
        let ungrouped = query.hasAggs && query.groupClause.is_null() && query.groupingSets.is_null();
        (ungrouped || query.rtable.is_null()) && !query.hasTargetSRFs
    }

    /// Whether each join at this level knows all the columns of its inputs. Postgres's deparser
    /// reads out of bounds where an expanded view or a wrapped table has gained some.
    pub fn joins_match_inputs(self) -> bool {
        // SAFETY: a join tree holds these three kinds of node, with valid range-table indexes.
        unsafe {
            let entry = |index: i32| self.entries().nth(index as usize - 1).map(|entry| &*entry.entry);
            let matches = |input: *mut pg_sys::Node, columns: *mut pg_sys::List| {
                let is_join = pgrx::is_a(input, NodeTag::T_JoinExpr);
                let index = if is_join {
                    (*input.cast::<pg_sys::JoinExpr>()).rtindex
                } else {
                    (*input.cast::<pg_sys::RangeTblRef>()).rtindex
                };
                entry(index).is_some_and(|input| {
                    let named = list::items::<pg_sys::String>((*input.eref).colnames)
                        .filter(|&name| *(*name).sval != 0);
                    input.rtekind != RTEKind::RTE_SUBQUERY
                        || named.count() == columns.as_ref().map_or(0, |columns| columns.length as usize)
                })
            };
            let mut work: Vec<*mut pg_sys::Node> = list::items((*self.node().jointree).fromlist).collect();
            while let Some(node) = work.pop() {
                if pgrx::is_a(node, NodeTag::T_JoinExpr) {
                    let join = &*node.cast::<pg_sys::JoinExpr>();
                    if !entry(join.rtindex).is_some_and(|own| {
                        matches(join.larg, own.joinleftcols) && matches(join.rarg, own.joinrightcols)
                    }) {
                        return false;
                    }
                    work.extend([join.larg, join.rarg]);
                }
            }
            true
        }
    }

    /// The query as SQL. `joins_match_inputs` must hold at every level.
    pub fn deparse(self) -> String {
        // SAFETY: works on a copy.
        unsafe { text::from_c(pg_sys::pg_get_querydef(pg_sys::copyObjectImpl(self.0.cast()).cast(), false)) }
            .trim()
            .to_owned()
    }
}

impl Entry {
    pub(super) fn node(&self) -> &pg_sys::RangeTblEntry {
        // SAFETY: the handle is valid.
        unsafe { &*self.entry }
    }

    pub fn kind(self) -> EntryKind {
        let entry = self.node();
        // SAFETY: the entry's kind says which fields are set.
        unsafe {
            match entry.rtekind {
                RTEKind::RTE_RELATION if entry.relkind as u8 == pg_sys::RELKIND_VIEW => EntryKind::Inert,
                RTEKind::RTE_RELATION => {
                    // An INSERT does not say that its rows go to partitions.
                    let is_routed = entry.relkind as u8 == pg_sys::RELKIND_PARTITIONED_TABLE
                        && self.index == self.query.node().resultRelation as usize;
                    EntryKind::Table { oid: entry.relid, with_children: entry.inh || is_routed }
                }
                RTEKind::RTE_SUBQUERY => match compat::view_of(entry) {
                    Some(oid) => EntryKind::View { oid, body: Query(entry.subquery) },
                    None => EntryKind::Subquery(Query(entry.subquery)),
                },
                RTEKind::RTE_CTE => {
                    EntryKind::Cte { name: text::bytes(entry.ctename), levels_up: entry.ctelevelsup }
                }
                RTEKind::RTE_JOIN => EntryKind::Join,
                RTEKind::RTE_FUNCTION | RTEKind::RTE_TABLEFUNC | RTEKind::RTE_VALUES => EntryKind::Computed,
                RTEKind::RTE_NAMEDTUPLESTORE => EntryKind::Transition,
                RTEKind::RTE_RESULT => EntryKind::Inert,
                _ if compat::group_expressions(entry).is_some() => EntryKind::Grouping,
                _ => EntryKind::Unknown,
            }
        }
    }

    /// The table or view that it names.
    pub fn relation(self) -> Oid {
        self.node().relid
    }

    /// What the entry evaluates, apart from row security and a join's columns.
    pub fn expressions(self) -> Option<Expr> {
        let entry = self.node();
        self.query.field(match entry.rtekind {
            RTEKind::RTE_RELATION => entry.tablesample.cast::<pg_sys::Node>(),
            RTEKind::RTE_FUNCTION => entry.functions.cast(),
            RTEKind::RTE_TABLEFUNC => entry.tablefunc.cast(),
            RTEKind::RTE_VALUES => entry.values_lists.cast(),
            _ => compat::group_expressions(entry)?.cast(),
        })
    }

    pub fn row_security(self) -> Option<Expr> {
        self.query.field(self.node().securityQuals)
    }

    /// What each column of a join or grouping entry stands for.
    pub fn aliases(self) -> impl Iterator<Item = Option<Expr>> {
        let entry = self.node();
        let aliases = if entry.rtekind == RTEKind::RTE_JOIN {
            Some(entry.joinaliasvars)
        } else {
            compat::group_expressions(entry)
        };
        // SAFETY: both lists hold expressions, or NULL for a dropped column.
        unsafe { list::items::<pg_sys::Node>(aliases.unwrap_or(null_mut())).map(|alias| Expr::new(alias)) }
    }

    pub fn functions(self) -> impl Iterator<Item = (FromFunction, Expr)> {
        let functions =
            if self.node().rtekind == RTEKind::RTE_FUNCTION { self.node().functions } else { null_mut() };
        // SAFETY: the list holds RangeTblFunctions.
        unsafe {
            list::items::<pg_sys::RangeTblFunction>(functions)
                .filter_map(|item| Some((FromFunction(item), Expr::new((*item).funcexpr)?)))
        }
    }

    /// The entries beside this one that it refers to.
    pub fn lateral_sources(self) -> Vec<usize> {
        let entry = self.node();
        if entry.rtekind != RTEKind::RTE_SUBQUERY {
            return self.expressions().map(Expr::sources).unwrap_or_default();
        }
        // SAFETY: as `Expr::sources`.
        unsafe { expr::members(pg_sys::pull_varnos_of_level(null_mut(), entry.subquery.cast(), 1)) }
            .into_iter()
            .map(|index| index as usize)
            .collect()
    }

    /// Adds a filter that runs before anything the query's author wrote.
    pub fn restrict_rows(self, condition: Expr) {
        // SAFETY: the handle is valid.
        unsafe { (*self.entry).securityQuals = pg_sys::lcons(condition.ptr(), (*self.entry).securityQuals) }
    }

    /// The same for conditions that may hold subqueries. They all come first together.
    pub fn filter_rows(self, conditions: &[Expr]) {
        let has_subquery = |condition: &Expr| condition.nodes().any(|node| node.tag() == NodeTag::T_SubLink);
        // SAFETY: the handles are valid, and the result is the one condition or their AND.
        let all = unsafe {
            (*self.query.0).hasSubLinks |= conditions.iter().any(has_subquery);
            Expr::new(pg_sys::make_ands_explicit(list::of(
                conditions.iter().map(|one| one.ptr::<pg_sys::Node>()),
            )))
        };
        self.restrict_rows(all.expect("a condition"));
    }

    /// Gives a subquery an OFFSET 0, so that no condition of the outer query moves into it.
    pub fn fence(self) {
        assert!(self.node().rtekind == RTEKind::RTE_SUBQUERY);
        // SAFETY: the entry has a subquery.
        unsafe {
            (*(*self.entry).subquery).limitOffset = super::build::literal(super::build::Type::INT8, "0").ptr()
        }
    }

    /// The view that it names, in a tree that the rewriter has not seen.
    pub fn unexpanded_view(self) -> Option<Oid> {
        let entry = self.node();
        (entry.rtekind == RTEKind::RTE_RELATION && entry.relkind as u8 == pg_sys::RELKIND_VIEW)
            .then_some(entry.relid)
    }

    /// Keeps the outer query's conditions and the planner's statistics out of a view.
    pub fn make_barrier(self) {
        // SAFETY: the handle is valid.
        unsafe { (*self.entry).security_barrier = true }
    }

    pub(super) fn with_permissions(self, change: impl FnOnce(&mut compat::Permissions)) {
        // SAFETY: the handles are valid.
        let found = unsafe { compat::permissions(self.query.0, self.entry).and_then(|found| found.as_mut()) };
        if let Some(permissions) = found {
            change(permissions);
        }
    }

    /// The columns that need SELECT. 0 is the whole row.
    pub fn selected_columns(self) -> Vec<i16> {
        let mut selected = Vec::new();
        // SAFETY: selectedCols is a bitmap set of offset column numbers.
        self.with_permissions(|permissions| selected = unsafe { expr::members(permissions.selectedCols) });
        selected.into_iter().map(|column| (column + OFFSET) as i16).collect()
    }

    /// Drops the need for SELECT on all but the columns, of `1..=columns`, that `still_checked` names.
    pub fn waive(self, columns: i16, has_foreign_rows: bool, still_checked: impl Fn(i16) -> bool) {
        // SAFETY: selectedCols is a bitmap set of offset column numbers.
        self.with_permissions(|permissions| unsafe {
            let mut kept = null_mut();
            for selected in expr::members(permissions.selectedCols) {
                let selected = (selected + OFFSET) as i16;
                for column in if selected == 0 { 1..=columns } else { selected..=selected } {
                    if column > 0 && still_checked(column) {
                        kept = pg_sys::bms_add_member(kept, i32::from(column) - OFFSET);
                    }
                }
            }
            permissions.selectedCols = kept;
            // Asking for no column means asking for any. Checking as the bootstrap superuser
            // passes, and unlike no check still shows pgaudit a read; but for a foreign table or child it
            // would also choose that role's user mapping, and for a write waive the privilege to write.
            if kept.is_null() && (has_foreign_rows || permissions.requiredPerms != SELECT) {
                permissions.requiredPerms &= !SELECT;
            } else if kept.is_null() {
                permissions.checkAsUser = Oid::from(10);
            }
        });
    }

    /// Checks privileges as `role`, unless a view's owner stands in already.
    pub fn check_as(self, role: Oid) {
        self.with_permissions(|permissions| {
            if permissions.checkAsUser == Oid::INVALID {
                permissions.checkAsUser = role;
            }
        });
    }

    /// Turns the entry into `(SELECT columns FROM what it was)`. The columns refer to source 1.
    pub fn wrap(self, columns: &[(Expr, &str)]) {
        // SAFETY: the old entry moves whole, one query level down. Only row security refers to
        // it by index, and only TABLESAMPLE can refer to anything outside it.
        unsafe {
            let old = *self.entry;
            let moved = node!(RangeTblEntry, T_RangeTblEntry);
            *moved = pg_sys::RangeTblEntry { lateral: false, ..old };
            if !old.securityQuals.is_null() {
                moved.securityQuals = pg_sys::copyObjectImpl(old.securityQuals.cast()).cast();
                pg_sys::ChangeVarNodes(moved.securityQuals.cast(), self.index as i32, 1, 0);
            }
            if !old.tablesample.is_null() {
                pg_sys::IncrementVarSublevelsUp(moved.tablesample.cast(), 1, 0);
            }

            let reference = node!(RangeTblRef, T_RangeTblRef);
            reference.rtindex = 1;
            let inner = node!(Query, T_Query);
            (inner.commandType, inner.canSetTag) = (pg_sys::CmdType::CMD_SELECT, true);
            (inner.hasSubLinks, inner.hasRowSecurity) =
                (self.query.node().hasSubLinks, self.query.node().hasRowSecurity);
            inner.rtable = list::of([&raw mut *moved]);
            inner.jointree = pg_sys::makeFromExpr(list::of([&raw mut *reference]), null_mut());
            compat::move_permissions(self.query.0, inner, moved);

            // The outer query keeps its names for the columns that it knew.
            let names = pg_sys::copyObjectImpl(old.eref.cast()).cast::<pg_sys::Alias>();
            let known = list::items::<pg_sys::String>((*names).colnames).len() as i16;
            for ((expression, name), number) in columns.iter().zip(1..) {
                let name = text::to_c(name);
                inner.targetList = pg_sys::lappend(
                    inner.targetList,
                    pg_sys::makeTargetEntry(expression.ptr(), number, name, false).cast(),
                );
                if number > known {
                    (*names).colnames = pg_sys::lappend((*names).colnames, pg_sys::makeString(name).cast());
                }
            }
            *self.entry = pg_sys::RangeTblEntry {
                type_: NodeTag::T_RangeTblEntry,
                rtekind: RTEKind::RTE_SUBQUERY,
                subquery: inner,
                alias: if old.alias.is_null() {
                    pg_sys::makeAlias((*names).aliasname, null_mut())
                } else {
                    old.alias
                },
                eref: names,
                lateral: old.lateral,
                inFromCl: old.inFromCl,
                ..Default::default()
            };
        }
    }
}
