//! Expression nodes by what they do with their inputs.

use super::expr::{Expr, Kind, Var};
use super::query::Query;
use super::value::Family;
use super::{Oid, catalog, compat, list, text};
use pgrx::pg_sys::{self, List, NodeTag, SubLinkType};

pub enum Form {
    Var(Var),
    /// A constant, a bound parameter, or a keyword such as CURRENT_DATE.
    Given,
    /// In the test of `IN (SELECT …)` and its like, a column of the subquery.
    SubqueryColumn(i16),
    /// In a WHEN, the value that follows CASE.
    CaseSubject,
    /// Its input under another type or collation, without a call.
    Cast(Expr),
    Call(Called),
    NullIf(Called),
    NullTest(Expr),
    Case {
        subject: Option<Expr>,
        conditions: Vec<Expr>,
        results: Vec<Expr>,
    },
    Coalesce(Vec<Expr>),
    Array(Vec<Expr>),
    Row(Vec<Expr>),
    Field(Expr, i16),
    /// `container[index]…`, without a slice.
    Subscript(Expr, Vec<Expr>),
    Sublink {
        kind: Sublink,
        body: Query,
    },
    /// JSON_OBJECT and its like, with the values that they collect.
    JsonConstructor(Vec<Expr>),
    /// GROUPING(), which looks at no value.
    Grouping,
    Other,
}

pub enum Sublink {
    Exists,
    Value,
    Array,
    /// IN, ANY, ALL or a comparison of rows, with its test.
    Test(Expr),
}

/// A function, operator, aggregate or window function with its inputs.
pub struct Called {
    pub expr: Expr,
    pub function: Oid,
    pub operator: Option<Oid>,
    pub arguments: Vec<Expr>,
    /// Some are written `name => value`, so their order says nothing.
    pub names_arguments: bool,
    /// It is `op ANY (array)` or `op ALL (array)`.
    pub over_array: bool,
    pub distinct: bool,
    /// An aggregate's ORDER BY.
    pub order: Vec<Expr>,
    pub filter: Option<Expr>,
    /// It is an aggregate or a window function.
    pub reads_rows: bool,
}

/// # Safety
/// `list` is NIL or holds expressions and NULLs.
unsafe fn expressions(list: *const List) -> Vec<Expr> {
    // SAFETY: the caller's promise.
    unsafe { list::items::<pg_sys::Node>(list).filter_map(|item| Expr::new(item)).collect() }
}

impl Expr {
    pub fn form(self) -> Form {
        match self.kind() {
            Kind::Var(var) => Form::Var(var),
            Kind::Constant => Form::Given,
            Kind::Call { function, .. } if self.tag() == NodeTag::T_NullIfExpr => {
                Form::NullIf(self.called(function))
            }
            Kind::Call { function, .. } => Form::Call(self.called(function)),
            _ => self.syntax().unwrap_or(Form::Other),
        }
    }

    fn syntax(self) -> Option<Form> {
        // SAFETY: each cast follows the tag, and each field holds what its name says.
        unsafe {
            Some(match self.tag() {
                NodeTag::T_SQLValueFunction => Form::Given,
                NodeTag::T_Param => match &*self.ptr::<pg_sys::Param>() {
                    param if param.paramkind == pg_sys::ParamKind::PARAM_EXTERN => Form::Given,
                    param => Form::SubqueryColumn(param.paramid as i16),
                },
                NodeTag::T_CaseTestExpr => Form::CaseSubject,
                NodeTag::T_RelabelType
                | NodeTag::T_CollateExpr
                | NodeTag::T_CoerceToDomain
                | NodeTag::T_CoerceViaIO
                | NodeTag::T_ConvertRowtypeExpr => Form::Cast(*self.children().first()?),
                NodeTag::T_ArrayCoerceExpr => {
                    Form::Cast(Expr::new((*self.ptr::<pg_sys::ArrayCoerceExpr>()).arg)?)
                }
                NodeTag::T_NullTest => Form::NullTest(Expr::new((*self.ptr::<pg_sys::NullTest>()).arg)?),
                NodeTag::T_CaseExpr => {
                    let case = &*self.ptr::<pg_sys::CaseExpr>();
                    let whens = list::items::<pg_sys::CaseWhen>(case.args);
                    let conditions = whens.filter_map(|when| Expr::new((*when).expr)).collect();
                    Form::Case { subject: Expr::new(case.arg), conditions, results: self.alternatives()? }
                }
                NodeTag::T_CoalesceExpr => Form::Coalesce(self.alternatives()?),
                NodeTag::T_ArrayExpr => Form::Array(expressions((*self.ptr::<pg_sys::ArrayExpr>()).elements)),
                NodeTag::T_RowExpr => Form::Row(expressions((*self.ptr::<pg_sys::RowExpr>()).args)),
                NodeTag::T_FieldSelect => {
                    let field = &*self.ptr::<pg_sys::FieldSelect>();
                    Form::Field(Expr::new(field.arg)?, field.fieldnum)
                }
                NodeTag::T_SubscriptingRef => {
                    let node = &*self.ptr::<pg_sys::SubscriptingRef>();
                    if !node.reflowerindexpr.is_null() || !node.refassgnexpr.is_null() {
                        return None;
                    }
                    Form::Subscript(Expr::new(node.refexpr)?, expressions(node.refupperindexpr))
                }
                NodeTag::T_SubLink => {
                    let link = &*self.ptr::<pg_sys::SubLink>();
                    let kind = match link.subLinkType {
                        SubLinkType::EXISTS_SUBLINK => Sublink::Exists,
                        SubLinkType::EXPR_SUBLINK => Sublink::Value,
                        SubLinkType::ARRAY_SUBLINK => Sublink::Array,
                        _ => Sublink::Test(Expr::new(link.testexpr)?),
                    };
                    Form::Sublink { kind, body: Query::new(link.subselect.cast()) }
                }
                NodeTag::T_GroupingFunc => Form::Grouping,
                _ => Form::JsonConstructor(
                    compat::json_inputs(self.ptr())?
                        .into_iter()
                        .filter_map(|input| Expr::new(input))
                        .collect(),
                ),
            })
        }
    }

    fn called(self, function: Oid) -> Called {
        let mut call = Called {
            expr: self,
            function,
            operator: None,
            arguments: Vec::new(),
            names_arguments: false,
            over_array: self.tag() == NodeTag::T_ScalarArrayOpExpr,
            distinct: false,
            order: Vec::new(),
            filter: None,
            reads_rows: matches!(self.tag(), NodeTag::T_Aggref | NodeTag::T_WindowFunc),
        };
        // SAFETY: each cast follows the tag. `kind` finds a call in no other node.
        unsafe {
            match self.tag() {
                NodeTag::T_FuncExpr => call.arguments = expressions((*self.ptr::<pg_sys::FuncExpr>()).args),
                NodeTag::T_WindowFunc => {
                    let node = &*self.ptr::<pg_sys::WindowFunc>();
                    (call.arguments, call.filter) = (expressions(node.args), Expr::new(node.aggfilter));
                }
                NodeTag::T_Aggref => {
                    let node = &*self.ptr::<pg_sys::Aggref>();
                    call.arguments = expressions(node.aggdirectargs);
                    for target in list::items::<pg_sys::TargetEntry>(node.args) {
                        if !(*target).resjunk {
                            call.arguments.extend(Expr::new((*target).expr));
                        }
                    }
                    for key in list::items::<pg_sys::SortGroupClause>(node.aggorder) {
                        call.order.extend(Expr::new(pg_sys::get_sortgroupclause_expr(key, node.args)));
                    }
                    (call.distinct, call.filter) = (!node.aggdistinct.is_null(), Expr::new(node.aggfilter));
                }
                NodeTag::T_ScalarArrayOpExpr => {
                    let node = &*self.ptr::<pg_sys::ScalarArrayOpExpr>();
                    (call.operator, call.arguments) = (Some(node.opno), expressions(node.args));
                }
                _ => {
                    let node = &*self.ptr::<pg_sys::OpExpr>();
                    (call.operator, call.arguments) = (Some(node.opno), expressions(node.args));
                }
            }
        }
        for argument in call.arguments.iter_mut().filter(|argument| argument.tag() == NodeTag::T_NamedArgExpr)
        {
            (*argument, call.names_arguments) = (argument.children()[0], true);
        }
        call
    }

    /// The number in an integer constant.
    pub fn integer(self) -> Option<i32> {
        // SAFETY: the cast follows the tag.
        let constant = (self.tag() == NodeTag::T_Const).then(|| unsafe { &*self.ptr::<pg_sys::Const>() })?;
        (constant.consttype == pg_sys::INT4OID && !constant.constisnull)
            .then(|| constant.constvalue.value() as i32)
    }

    /// The text of a string constant, also of one whose type was left unknown.
    pub fn text_constant(self) -> Option<String> {
        let bare = self.bare();
        // SAFETY: the cast follows the tag, and a constant of type unknown holds a C string.
        unsafe {
            let constant = (bare.tag() == NodeTag::T_Const).then(|| &*bare.ptr::<pg_sys::Const>())?;
            match constant.consttype {
                _ if constant.constisnull => None,
                pg_sys::UNKNOWNOID => Some(text::from_c(constant.constvalue.cast_mut_ptr()).into_owned()),
                pg_sys::JSONBOID => None,
                _ => bare.literal().map(String::from),
            }
        }
    }

    pub fn is_array(self) -> bool {
        catalog::element_type(self.type_().oid).is_some()
    }

    pub fn is_row(self) -> bool {
        // SAFETY: a look-up by OID.
        unsafe { pg_sys::type_is_rowtype(self.type_().oid) }
    }

    pub fn is_immutable(self) -> bool {
        // SAFETY: the handle is valid.
        !unsafe { pg_sys::contain_mutable_functions(self.ptr()) }
    }
}

impl Called {
    /// An operator's symbol, or a function's name.
    pub fn name(&self) -> String {
        // SAFETY: look-ups by OID, which give NULL or a string.
        unsafe {
            let name = self
                .operator
                .map_or_else(|| pg_sys::get_func_name(self.function), |oid| pg_sys::get_opname(oid));
            if name.is_null() { String::new() } else { text::from_c(name).to_string() }
        }
    }

    /// Whether it is a cast that sets no length or precision.
    pub fn is_cast(&self) -> bool {
        self.expr.is_function_call()
            && self.arguments.len() == 1
            && matches!(self.expr.kind(), Kind::Call { named: false, .. })
    }

    pub fn takes_array(&self, index: usize) -> bool {
        self.arguments[index].is_array()
    }

    pub fn takes_json(&self, index: usize) -> bool {
        Family::of(self.arguments[index].type_().oid).is_json()
    }

    pub fn gives(&self) -> Family {
        Family::of(self.expr.type_().oid)
    }

    /// Whether it asks only if two values are the same: `=`, `<>` or IS DISTINCT FROM.
    pub fn tests_equality(&self) -> bool {
        let (Some(operator), [left, _]) = (self.operator, &self.arguments[..]) else { return false };
        // SAFETY: look-ups by OID.
        unsafe {
            let is_equality = |operator: Oid| {
                operator != Oid::INVALID
                    && pg_sys::op_mergejoinable(operator, catalog::base_type(left.type_().oid))
            };
            is_equality(operator) || is_equality(pg_sys::get_negator(operator))
        }
    }

    /// Whether it can be computed apart from its query, and tells nothing but the time.
    pub fn stands_alone(&self) -> bool {
        // SAFETY: look-ups by OID.
        let (volatility, returns_set) =
            unsafe { (pg_sys::func_volatile(self.function) as u8, pg_sys::get_func_retset(self.function)) };
        let is_time = |expr: &Expr| {
            matches!(Family::of(expr.type_().oid), Family::Date | Family::Timestamp | Family::Time)
        };
        let is_plain = match volatility {
            pg_sys::PROVOLATILE_IMMUTABLE => true,
            pg_sys::PROVOLATILE_STABLE => {
                is_time(&self.expr) || self.arguments.iter().any(is_time) || self.name() == "concat"
            }
            _ => false,
        };
        catalog::is_builtin(self.function) && is_plain && !returns_set && !self.reads_rows
    }
}
