//! Reading expression trees.

use super::build::Type;
use super::query::Query;
use super::{Oid, list, text, value};
use pgrx::pg_sys::{self, Node, NodeTag};
use std::borrow::Cow;
use std::ffi::c_void;
use std::ptr::NonNull;

/// Any node that `expression_tree_walker` knows, a list of them, or a `Query` inside a sublink.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Expr(NonNull<Node>);

pub enum Kind {
    Var(Var),
    Constant,
    /// `named` is false for the function behind an operator or a cast.
    Call {
        function: Oid,
        named: bool,
    },
    And,
    Or,
    Exists(Query),
    Subquery(Query),
    Other,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Var(NonNull<pg_sys::Var>);

/// `left op right`, or `left op ANY (right)`.
pub struct Comparison {
    pub operator: Oid,
    pub left: Expr,
    pub right: Expr,
    pub any: bool,
    collation: Oid,
}

/// A walker that lists the nodes that it is given.
///
/// # Safety
/// `nodes` points to a `Vec<Expr>`.
pub(super) unsafe extern "C-unwind" fn collect(node: *mut Node, nodes: *mut c_void) -> bool {
    // SAFETY: the caller's promise, and a walker is passed NULL or a node.
    unsafe { (*nodes.cast::<Vec<Expr>>()).extend(Expr::new(node)) };
    false
}

impl Expr {
    /// # Safety
    /// `node` is NULL or a node of the kinds above.
    pub(super) unsafe fn new<T>(node: *mut T) -> Option<Expr> {
        NonNull::new(node.cast()).map(Expr)
    }

    pub(super) fn ptr<T>(self) -> *mut T {
        self.0.as_ptr().cast()
    }

    pub(super) fn tag(self) -> NodeTag {
        // SAFETY: the handle is valid.
        unsafe { self.0.as_ref().type_ }
    }

    pub fn kind(self) -> Kind {
        // SAFETY: each cast follows the node's tag.
        unsafe {
            let operator = |function: Oid, operator| Kind::Call {
                function: if function == Oid::INVALID { pg_sys::get_opcode(operator) } else { function },
                named: false,
            };
            match self.tag() {
                NodeTag::T_Var => Kind::Var(Var(self.0.cast())),
                NodeTag::T_Const => Kind::Constant,
                NodeTag::T_FuncExpr => {
                    use pg_sys::CoercionForm::{COERCE_EXPLICIT_CAST, COERCE_IMPLICIT_CAST};
                    let call = &*self.ptr::<pg_sys::FuncExpr>();
                    Kind::Call {
                        function: call.funcid,
                        named: !matches!(call.funcformat, COERCE_EXPLICIT_CAST | COERCE_IMPLICIT_CAST),
                    }
                }
                NodeTag::T_OpExpr | NodeTag::T_DistinctExpr | NodeTag::T_NullIfExpr => {
                    let call = &*self.ptr::<pg_sys::OpExpr>();
                    operator(call.opfuncid, call.opno)
                }
                NodeTag::T_ScalarArrayOpExpr => {
                    let call = &*self.ptr::<pg_sys::ScalarArrayOpExpr>();
                    operator(call.opfuncid, call.opno)
                }
                NodeTag::T_Aggref => {
                    Kind::Call { function: (*self.ptr::<pg_sys::Aggref>()).aggfnoid, named: true }
                }
                NodeTag::T_WindowFunc => {
                    Kind::Call { function: (*self.ptr::<pg_sys::WindowFunc>()).winfnoid, named: true }
                }
                NodeTag::T_BoolExpr => match (*self.ptr::<pg_sys::BoolExpr>()).boolop {
                    pg_sys::BoolExprType::AND_EXPR => Kind::And,
                    pg_sys::BoolExprType::OR_EXPR => Kind::Or,
                    _ => Kind::Other,
                },
                NodeTag::T_SubLink => match &*self.ptr::<pg_sys::SubLink>() {
                    link if link.subLinkType == pg_sys::SubLinkType::EXISTS_SUBLINK => {
                        Kind::Exists(Query::new(link.subselect.cast()))
                    }
                    _ => Kind::Other,
                },
                NodeTag::T_Query => Kind::Subquery(Query::new(self.ptr())),
                _ => Kind::Other,
            }
        }
    }

    /// Appends the node's direct children. Callers loop over a work list, so that no depth of
    /// nesting can overflow the stack.
    pub fn push_children(self, children: &mut Vec<Expr>) {
        if !matches!(
            self.tag(),
            NodeTag::T_Var | NodeTag::T_Const | NodeTag::T_Param | NodeTag::T_RangeTblRef
        ) {
            super::boundary::check_for_interrupts();
            // SAFETY: the handle is valid.
            unsafe {
                pg_sys::expression_tree_walker(self.ptr(), Some(collect), std::ptr::from_mut(children).cast())
            };
        }
    }

    pub fn children(self) -> Vec<Expr> {
        let mut children = Vec::new();
        self.push_children(&mut children);
        children
    }

    /// The node and all below it, not entering subqueries.
    pub fn nodes(self) -> impl Iterator<Item = Expr> {
        let mut work = vec![self];
        std::iter::from_fn(move || work.pop().inspect(|node| node.push_children(&mut work)))
    }

    /// The same value, without a change of type that costs nothing.
    pub fn bare(mut self) -> Expr {
        while self.tag() == NodeTag::T_RelabelType {
            // SAFETY: the cast follows the tag, and a relabel has an argument.
            self = unsafe { Expr(NonNull::new_unchecked((*self.ptr::<pg_sys::RelabelType>()).arg.cast())) };
        }
        self
    }

    pub fn type_(self) -> Type {
        // SAFETY: the handle is valid; these raise an error for a node that has no type.
        unsafe {
            Type {
                oid: pg_sys::exprType(self.ptr()),
                modifier: pg_sys::exprTypmod(self.ptr()),
                collation: pg_sys::exprCollation(self.ptr()),
            }
        }
    }

    pub fn same_as(self, other: Expr) -> bool {
        // SAFETY: the handles are valid.
        unsafe { pg_sys::equal(self.ptr(), other.ptr()) }
    }

    pub fn is_function_call(self) -> bool {
        self.tag() == NodeTag::T_FuncExpr
    }

    pub fn returns_set(self) -> bool {
        // SAFETY: the handle is valid.
        unsafe { pg_sys::expression_returns_set(self.ptr()) }
    }

    pub fn is_aggregate(self) -> bool {
        self.tag() == NodeTag::T_Aggref
    }

    /// The arguments, if this is a plain call of `function`.
    pub fn arguments_of(self, function: Oid) -> Option<Vec<Expr>> {
        (self.is_function_call() && self.can_redirect(function)).then(|| self.children())
    }

    /// Whether this calls `function`, by name or as an operator.
    pub fn can_redirect(self, function: Oid) -> bool {
        matches!(self.tag(), NodeTag::T_FuncExpr | NodeTag::T_OpExpr)
            && matches!(self.kind(), Kind::Call { function: called, .. } if called == function)
    }

    pub fn comparison(self) -> Option<Comparison> {
        // SAFETY: each cast follows the node's tag.
        let (operator, collation, any) = unsafe {
            match self.tag() {
                NodeTag::T_OpExpr => {
                    self.ptr::<pg_sys::OpExpr>().as_ref().map(|op| (op.opno, op.inputcollid, false))?
                }
                NodeTag::T_ScalarArrayOpExpr => self
                    .ptr::<pg_sys::ScalarArrayOpExpr>()
                    .as_ref()
                    .filter(|op| op.useOr)
                    .map(|op| (op.opno, op.inputcollid, true))?,
                _ => return None,
            }
        };
        let [left, right] = self.children().try_into().ok()?;
        Some(Comparison { operator, left, right, any, collation })
    }

    /// The FILTER and ORDER BY of an aggregate or window function.
    pub fn aggregate_clauses(self) -> Vec<Expr> {
        // SAFETY: each cast follows the node's tag; an aggregate's arguments are target entries.
        unsafe {
            match self.tag() {
                NodeTag::T_Aggref => {
                    let call = &*self.ptr::<pg_sys::Aggref>();
                    let ordered = |argument: &*mut pg_sys::TargetEntry| {
                        list::items::<pg_sys::SortGroupClause>(call.aggorder)
                            .any(|key| (*key).tleSortGroupRef == (**argument).ressortgroupref)
                    };
                    list::items(call.args)
                        .filter(ordered)
                        .filter_map(|key| Expr::new(key))
                        .chain(Expr::new(call.aggfilter))
                        .collect()
                }
                NodeTag::T_WindowFunc => {
                    Expr::new((*self.ptr::<pg_sys::WindowFunc>()).aggfilter).into_iter().collect()
                }
                _ => Vec::new(),
            }
        }
    }

    fn constant(&self) -> Option<&pg_sys::Const> {
        // SAFETY: the cast follows the tag.
        (self.tag() == NodeTag::T_Const).then(|| unsafe { &*self.ptr() })
    }

    pub fn is_null(self) -> bool {
        self.constant().is_some_and(|constant| constant.constisnull)
    }

    /// The text of a text or jsonb constant.
    pub fn literal(&self) -> Option<Cow<'_, str>> {
        let constant = self.constant().filter(|constant| !constant.constisnull)?;
        // SAFETY: the constant says its type.
        Some(text::from_server(unsafe {
            match constant.consttype {
                pg_sys::TEXTOID | pg_sys::VARCHAROID => value::varlena(constant.constvalue),
                pg_sys::JSONBOID => value::jsonb_text(constant.constvalue),
                _ => return None,
            }
        }))
    }

    /// Whether constant folding makes this true. It runs immutable functions.
    pub fn folds_to_true(self) -> bool {
        // SAFETY: works on a copy.
        let folded = unsafe {
            Expr::new(pg_sys::eval_const_expressions(
                std::ptr::null_mut(),
                pg_sys::copyObjectImpl(self.ptr()).cast(),
            ))
        };
        folded.as_ref().and_then(Expr::constant).is_some_and(|constant| {
            constant.consttype == pg_sys::BOOLOID && !constant.constisnull && constant.constvalue.value() != 0
        })
    }

    /// The range-table indexes of this query level that the expression refers to.
    pub fn sources(self) -> Vec<usize> {
        // SAFETY: before planning there are no placeholders, for which it would need a root.
        unsafe { members(pg_sys::pull_varnos(std::ptr::null_mut(), self.ptr())) }
            .into_iter()
            .map(|index| index as usize)
            .collect()
    }

    /// Whether it has one value for a whole scan.
    pub fn is_fixed(self) -> bool {
        // SAFETY: the handle is valid.
        self.is_repeatable() && !unsafe { pg_sys::contain_var_clause(self.ptr()) }
    }

    /// Whether it can be computed a second time for the same row.
    pub fn is_repeatable(self) -> bool {
        // SAFETY: the handle is valid.
        unsafe { !pg_sys::contain_volatile_functions(self.ptr()) && !pg_sys::contain_subplans(self.ptr()) }
    }
}

impl Comparison {
    /// Whether it is true only of values that are the same.
    pub fn is_equality(&self) -> bool {
        // SAFETY: look-ups by OID.
        unsafe {
            pg_sys::op_hashjoinable(self.operator, self.left.type_().oid)
                && (self.collation == Oid::INVALID || pg_sys::get_collation_isdeterministic(self.collation))
        }
    }
}

impl Var {
    pub(super) fn ptr(self) -> *mut pg_sys::Var {
        self.0.as_ptr()
    }

    fn node(&self) -> &pg_sys::Var {
        // SAFETY: the handle is valid.
        unsafe { self.0.as_ref() }
    }

    /// Index into the range table, from 1.
    pub fn source(self) -> usize {
        self.node().varno as usize
    }

    /// 0 for the whole row, negative for a system column.
    pub fn column(self) -> i16 {
        self.node().varattno
    }

    pub fn levels_up(self) -> u32 {
        self.node().varlevelsup
    }

    /// Byte offset in the statement's source, if it was written there.
    pub fn location(self) -> Option<usize> {
        usize::try_from(self.node().location).ok()
    }

    pub fn type_(self) -> Type {
        Type { oid: self.node().vartype, modifier: self.node().vartypmod, collation: self.node().varcollid }
    }

    /// Makes this node stand for an expression of the same type. No handle to it is valid afterwards.
    pub fn replace_with(self, expression: Expr) {
        const { assert!(size_of::<pg_sys::RelabelType>() <= size_of::<pg_sys::Var>()) };
        let Type { oid, modifier, collation } = self.type_();
        let relabel = pg_sys::RelabelType {
            xpr: pg_sys::Expr { type_: NodeTag::T_RelabelType },
            arg: expression.ptr(),
            resulttype: oid,
            resulttypmod: modifier,
            resultcollid: collation,
            relabelformat: pg_sys::CoercionForm::COERCE_IMPLICIT_CAST,
            location: -1,
        };
        // SAFETY: the node has room. The planner drops a relabel that changes nothing.
        unsafe { self.0.cast().write(relabel) }
    }

    /// The new column must have the same type.
    pub fn point_at(mut self, column: i16) {
        // SAFETY: the handle is valid.
        let var = unsafe { self.0.as_mut() };
        if var.varnosyn as i64 == i64::from(var.varno) {
            var.varattnosyn = column;
        }
        var.varattno = column;
    }
}

/// # Safety
/// `set` is NULL or a bitmap set.
pub(super) unsafe fn members(set: *const pg_sys::Bitmapset) -> Vec<i32> {
    // SAFETY: the caller's promise; a set has `nwords` words.
    let words = unsafe { set.as_ref().map_or(&[][..], |set| set.words.as_slice(set.nwords as usize)) };
    let bits = pg_sys::bitmapword::BITS as i32;
    let set_in = |(&word, index): (&pg_sys::bitmapword, i32)| {
        let left = std::iter::successors(Some(word), |word| Some(word & word.wrapping_sub(1)));
        left.take_while(|&word| word != 0).map(move |word| index * bits + word.trailing_zeros() as i32)
    };
    words.iter().zip(0..).flat_map(set_in).collect()
}
