//! Statements as the parser gives them, before analysis.

use super::list::{self, node};
use super::plan::Span;
use super::{Oid, text};
use crate::error::Result;
use pgrx::pg_sys::{self, Node, NodeTag};
use std::borrow::Cow;
use std::ptr::null_mut;

#[derive(Clone, Copy)]
pub struct Statement(*mut Node);

pub enum Kind {
    /// SELECT, VALUES or TABLE, which the planner hook judges.
    Query,
    Explain {
        inner: Statement,
        analyze: bool,
    },
    Prepare(Statement),
    Declare {
        cursor: String,
        query: Statement,
    },
    Execute {
        name: String,
        calls_functions: bool,
    },
    Fetch {
        cursor: String,
    },
    /// COPY of a table (`None`) or a query, to the client.
    CopyOut(Option<Statement>),
    Lock {
        share_only: bool,
    },
    /// SET or RESET of one setting; the value if it is a single word or number.
    Set {
        name: String,
        value: Option<String>,
    },
    SetReadWrite,
    /// INSERT, UPDATE, DELETE or MERGE.
    Write,
    /// COMMIT, ROLLBACK or ROLLBACK TO.
    EndTransaction {
        commits: bool,
    },
    /// Touches nothing but this session's own state.
    Session,
    Other,
}

impl Statement {
    /// # Safety
    /// `node` is a raw statement, or an analysed one where a utility statement holds one.
    pub unsafe fn new(node: *mut Node) -> Statement {
        Statement(node)
    }

    pub(super) fn ptr(self) -> *mut Node {
        self.0
    }

    /// As in a command tag: "CREATE TABLE".
    pub fn name(self) -> Cow<'static, str> {
        // SAFETY: tags' names are static.
        unsafe { text::from_c(pg_sys::GetCommandTagName(pg_sys::CreateCommandTag(self.0))) }
    }

    pub fn kind(self) -> Kind {
        use pg_sys::TransactionStmtKind::*;
        // SAFETY: each cast follows the node's tag.
        unsafe {
            let string = |string| text::from_c(string).into_owned();
            match (*self.0).type_ {
                NodeTag::T_SelectStmt => {
                    let mut leftmost = &*self.0.cast::<pg_sys::SelectStmt>();
                    while let Some(left) = leftmost.larg.as_ref() {
                        leftmost = left;
                    }
                    if leftmost.intoClause.is_null() { Kind::Query } else { Kind::Other }
                }
                NodeTag::T_Query => match (*self.0.cast::<pg_sys::Query>()).utilityStmt {
                    inner if inner.is_null() => Kind::Query,
                    inner => Statement(inner).kind(),
                },
                NodeTag::T_ExplainStmt => {
                    let explain = &*self.0.cast::<pg_sys::ExplainStmt>();
                    let last = list::items::<pg_sys::DefElem>(explain.options)
                        .rfind(|&option| text::bytes((*option).defname) == b"analyze");
                    Kind::Explain {
                        inner: Statement(explain.query),
                        analyze: last.is_some_and(|option| pg_sys::defGetBoolean(option)),
                    }
                }
                NodeTag::T_PrepareStmt => {
                    Kind::Prepare(Statement((*self.0.cast::<pg_sys::PrepareStmt>()).query))
                }
                NodeTag::T_DeclareCursorStmt => {
                    let declare = &*self.0.cast::<pg_sys::DeclareCursorStmt>();
                    Kind::Declare { cursor: string(declare.portalname), query: Statement(declare.query) }
                }
                NodeTag::T_ExecuteStmt => {
                    let execute = &*self.0.cast::<pg_sys::ExecuteStmt>();
                    Kind::Execute {
                        name: string(execute.name),
                        calls_functions: calls_functions(execute.params.cast()),
                    }
                }
                NodeTag::T_FetchStmt => {
                    Kind::Fetch { cursor: string((*self.0.cast::<pg_sys::FetchStmt>()).portalname) }
                }
                NodeTag::T_CopyStmt => match &*self.0.cast::<pg_sys::CopyStmt>() {
                    copy if copy.is_from || !copy.filename.is_null() => Kind::Other,
                    copy => Kind::CopyOut((!copy.query.is_null()).then_some(Statement(copy.query))),
                },
                NodeTag::T_LockStmt => Kind::Lock {
                    share_only: (*self.0.cast::<pg_sys::LockStmt>()).mode == pg_sys::AccessShareLock as i32,
                },
                NodeTag::T_VariableSetStmt => set_kind(&*self.0.cast()),
                NodeTag::T_TransactionStmt => match (*self.0.cast::<pg_sys::TransactionStmt>()).kind {
                    TRANS_STMT_PREPARE | TRANS_STMT_COMMIT_PREPARED | TRANS_STMT_ROLLBACK_PREPARED => {
                        Kind::Other
                    }
                    TRANS_STMT_COMMIT => Kind::EndTransaction { commits: true },
                    TRANS_STMT_ROLLBACK | TRANS_STMT_ROLLBACK_TO => Kind::EndTransaction { commits: false },
                    _ => Kind::Session,
                },
                NodeTag::T_VariableShowStmt
                | NodeTag::T_DiscardStmt
                | NodeTag::T_DeallocateStmt
                | NodeTag::T_ClosePortalStmt
                | NodeTag::T_ConstraintsSetStmt
                | NodeTag::T_UnlistenStmt => Kind::Session,
                NodeTag::T_InsertStmt
                | NodeTag::T_UpdateStmt
                | NodeTag::T_DeleteStmt
                | NodeTag::T_MergeStmt => Kind::Write,
                _ => Kind::Other,
            }
        }
    }

    pub fn is_set_constraints(self) -> bool {
        // SAFETY: the handle is valid.
        unsafe { pgrx::is_a(self.0, NodeTag::T_ConstraintsSetStmt) }
    }

    pub fn is_notify_or_call(self) -> bool {
        // SAFETY: the handle is valid.
        matches!(unsafe { (*self.0).type_ }, NodeTag::T_NotifyStmt | NodeTag::T_CallStmt)
    }

    pub fn is_commit_prepared(self) -> bool {
        // SAFETY: the cast follows the tag.
        unsafe {
            pgrx::is_a(self.0, NodeTag::T_TransactionStmt)
                && (*self.0.cast::<pg_sys::TransactionStmt>()).kind
                    == pg_sys::TransactionStmtKind::TRANS_STMT_COMMIT_PREPARED
        }
    }

    /// Whether it is a DROP EXTENSION of this one, or a DROP OWNED BY its owner.
    pub fn drops_extension(self, extension: &str) -> bool {
        // SAFETY: each cast follows the tag. Extensions are named by strings, roles by RoleSpecs.
        unsafe {
            match (*self.0).type_ {
                NodeTag::T_DropStmt => {
                    let drop = &*self.0.cast::<pg_sys::DropStmt>();
                    drop.removeType == pg_sys::ObjectType::OBJECT_EXTENSION
                        && list::items::<pg_sys::String>(drop.objects)
                            .any(|name| text::bytes((*name).sval) == extension.as_bytes())
                }
                NodeTag::T_DropOwnedStmt => {
                    list::items((*self.0.cast::<pg_sys::DropOwnedStmt>()).roles).any(|role| {
                        Some(pg_sys::get_rolespec_oid(role, true))
                            == super::catalog::extension_owner(extension)
                    })
                }
                _ => false,
            }
        }
    }

    /// The parameter types that a PREPARE declares.
    pub fn declared_types(self) -> Vec<Oid> {
        // SAFETY: the cast follows the tag, and the list holds type names.
        unsafe {
            let types = if pgrx::is_a(self.0, NodeTag::T_PrepareStmt) {
                (*self.0.cast::<pg_sys::PrepareStmt>()).argtypes
            } else {
                null_mut()
            };
            list::items::<pg_sys::TypeName>(types)
                .map(|name| pg_sys::typenameTypeId(null_mut(), name))
                .collect()
        }
    }

    /// An EXECUTE's arguments as `SELECT a::type, ...`. `None` if their number is wrong.
    pub fn select_arguments(self, types: &[Oid]) -> Option<Statement> {
        assert!(matches!(self.kind(), Kind::Execute { .. }));
        // SAFETY: builds raw nodes around the ExecuteStmt's raw expressions.
        unsafe {
            let arguments = list::items::<Node>((*self.0.cast::<pg_sys::ExecuteStmt>()).params);
            (arguments.len() == types.len() || types.is_empty()).then_some(())?;
            let select = node!(SelectStmt, T_SelectStmt);
            select.targetList = list::of(arguments.zip(types).map(|(argument, &type_)| {
                let (cast, target) = (node!(TypeCast, T_TypeCast), node!(ResTarget, T_ResTarget));
                (cast.arg, cast.typeName, cast.location) =
                    (argument, pg_sys::makeTypeNameFromOid(type_, -1), -1);
                (target.val, target.location) = ((&raw mut *cast).cast(), -1);
                // Postgres would look for a name in the type, which has only an OID.
                target.name = text::to_c("argument");
                &raw mut *target
            }));
            Some(Statement((&raw mut *select).cast()))
        }
    }

    /// `COPY t (columns) TO ...` as `COPY (SELECT columns FROM ONLY t) TO ...`, which is planned.
    pub fn copy_through_query(self) -> Statement {
        assert!(matches!(self.kind(), Kind::CopyOut(None)));
        // SAFETY: changes a copy of a CopyStmt. The table stays locked, and is named in full.
        unsafe {
            let copy = &mut *pg_sys::copyObjectImpl(self.0.cast()).cast::<pg_sys::CopyStmt>();
            let table = pg_sys::table_openrv(copy.relation, pg_sys::AccessShareLock as i32);
            let descriptor = (*table).rd_att;
            let numbers = pg_sys::CopyGetAttnums(descriptor, table, copy.attlist);
            let select = node!(SelectStmt, T_SelectStmt);
            for index in 0..numbers.as_ref().map_or(0, |numbers| numbers.length as usize) {
                let column = super::compat::attribute(
                    descriptor,
                    (*(*numbers).elements.add(index)).int_value as usize - 1,
                );
                let reference = node!(ColumnRef, T_ColumnRef);
                reference.fields =
                    list::of([pg_sys::makeString(pg_sys::pstrdup(column.attname.data.as_ptr()))]);
                reference.location = 0;
                let target = node!(ResTarget, T_ResTarget);
                (target.val, target.location) = ((&raw mut *reference).cast(), -1);
                select.targetList = pg_sys::lappend(select.targetList, (&raw mut *target).cast());
            }
            let class = &*(*table).rd_rel;
            let from = pg_sys::makeRangeVar(
                pg_sys::get_namespace_name(class.relnamespace),
                pg_sys::pstrdup(class.relname.data.as_ptr()),
                -1,
            );
            (*from).inh = class.relkind as u8 == pg_sys::RELKIND_PARTITIONED_TABLE;
            pg_sys::table_close(table, pg_sys::NoLock as i32);
            select.fromClause = list::of([from]);
            (copy.query, copy.relation, copy.attlist) = ((&raw mut *select).cast(), null_mut(), null_mut());
            Statement((&raw mut *copy).cast())
        }
    }

    /// Takes the locks of a LOCK ... IN ACCESS SHARE MODE for which `waived` says so, and
    /// returns a statement for the rest. Postgres would want SELECT on the whole table.
    pub fn lock_some(self, mut waived: impl FnMut(Oid) -> Result<bool>) -> Result<Statement> {
        assert!(matches!(self.kind(), Kind::Lock { share_only: true }));
        // SAFETY: changes a copy of a LockStmt, whose list holds range variables.
        unsafe {
            let lock = &mut *pg_sys::copyObjectImpl(self.0.cast()).cast::<pg_sys::LockStmt>();
            let flags = if lock.nowait { pg_sys::RVROption::RVR_NOWAIT } else { 0 };
            let mut rest = Vec::new();
            for name in list::items::<pg_sys::RangeVar>(lock.relations) {
                if !waived(pg_sys::RangeVarGetRelidExtended(name, lock.mode, flags, None, null_mut()))? {
                    rest.push(name);
                }
            }
            lock.relations = list::of(rest);
            Ok(Statement((&raw mut *lock).cast()))
        }
    }

    /// A copy of a utility plan that runs this statement instead.
    ///
    /// # Safety
    /// `plan` is valid.
    pub unsafe fn in_place_of(self, plan: *mut pg_sys::PlannedStmt) -> *mut pg_sys::PlannedStmt {
        // SAFETY: the caller's promise.
        unsafe {
            let copy = node!(PlannedStmt, T_PlannedStmt);
            *copy = pg_sys::PlannedStmt { utilityStmt: self.0, ..*plan };
            copy
        }
    }
}

unsafe fn word(value: *mut Node) -> Option<String> {
    // SAFETY: each cast follows the tag.
    unsafe {
        let constant = (!value.is_null() && pgrx::is_a(value, NodeTag::T_A_Const))
            .then(|| &*value.cast::<pg_sys::A_Const>())?;
        match constant.val.node.type_ {
            NodeTag::T_Integer => Some(constant.val.ival.ival.to_string()),
            NodeTag::T_String => Some(text::from_c(constant.val.sval.sval).into_owned()),
            _ => None,
        }
    }
}

unsafe fn set_kind(set: &pg_sys::VariableSetStmt) -> Kind {
    // SAFETY: SET TRANSACTION holds DefElems, and a plain SET constants.
    unsafe {
        let name = text::from_c(set.name).into_owned();
        match set.kind {
            pg_sys::VariableSetKind::VAR_RESET_ALL => Kind::Session,
            pg_sys::VariableSetKind::VAR_SET_MULTI => {
                let writes = |mode: *mut pg_sys::DefElem| {
                    text::bytes((*mode).defname) == b"transaction_read_only"
                        && word((*mode).arg).as_deref() == Some("0")
                };
                if name == "TRANSACTION" && list::items(set.args).any(writes) {
                    Kind::SetReadWrite
                } else {
                    Kind::Session
                }
            }
            _ => Kind::Set { name, value: list::nth(set.args, 0).and_then(|value| word(value)) },
        }
    }
}

/// Whether a raw expression holds `f(x)` or `(x).f`.
unsafe fn calls_functions(node: *mut Node) -> bool {
    unsafe extern "C-unwind" fn collect(node: *mut Node, work: *mut std::ffi::c_void) -> bool {
        // SAFETY: `work` is the vector below.
        unsafe { (*work.cast::<Vec<*mut Node>>()).push(node) };
        false
    }
    let mut work = vec![node];
    while let Some(node) = work.pop() {
        // SAFETY: NULL, or a node that the raw walker knows.
        unsafe {
            match node.as_ref().map(|node| node.type_) {
                Some(NodeTag::T_FuncCall | NodeTag::T_A_Indirection) => return true,
                Some(_) => {
                    _ = pg_sys::raw_expression_tree_walker(node, Some(collect), (&raw mut work).cast())
                }
                None => {}
            }
        }
    }
    false
}

/// What PREPARE, or the protocol, stored under a name.
pub struct Prepared(*mut pg_sys::CachedPlanSource);

impl Prepared {
    pub fn named(name: &str) -> Option<Prepared> {
        // SAFETY: takes any C string.
        unsafe { pg_sys::FetchPreparedStatement(text::to_c(name), false).as_ref() }
            .map(|found| Prepared(found.plansource))
    }

    /// A copy of the statement with this name, and its parameters' types. Raises Postgres's error
    /// if there is none.
    pub fn statement(name: &str) -> Option<(super::parser::QueryString, Statement, Span, Vec<Oid>)> {
        // SAFETY: a prepared statement has `num_params` types, and a tree unless it is empty.
        unsafe {
            let prepared = Prepared((*pg_sys::FetchPreparedStatement(text::to_c(name), true)).plansource);
            let raw = (*prepared.0).raw_parse_tree.as_ref()?;
            let types = (0..(*prepared.0).num_params as usize)
                .map(|index| *(*prepared.0).param_types.add(index))
                .collect();
            let (source, span) = prepared.source();
            Some((
                super::parser::QueryString::new(&text::from_server(source)),
                Statement(pg_sys::copyObjectImpl(raw.stmt.cast()).cast()),
                span,
                types,
            ))
        }
    }

    pub fn source(&self) -> (&[u8], Span) {
        // SAFETY: the statement stays prepared while a hook runs.
        unsafe {
            let span =
                (*self.0).raw_parse_tree.as_ref().map(|raw| Span::new(raw.stmt_location, raw.stmt_len));
            (text::bytes((*self.0).query_string), span.unwrap_or_default())
        }
    }
}
