//! Taking SQL text as far as a plan, without running it. Errors are raised as usual.

use super::list::{self, node};
use super::plan::{Plan, Span};
use super::query::Query;
use super::utility::Statement;
use super::{Oid, text};
use pgrx::pg_sys;
use std::ffi::c_char;
use std::ptr::null_mut;

#[derive(Clone, Copy)]
pub struct QueryString(*const c_char);

impl QueryString {
    pub fn new(sql: &str) -> QueryString {
        QueryString(text::to_c(sql))
    }

    pub fn parse(self) -> Vec<(Statement, Span)> {
        // SAFETY: the parser returns a list of RawStmts.
        unsafe {
            let statements = list::items::<pg_sys::RawStmt>(pg_sys::raw_parser(
                self.0,
                pg_sys::RawParseMode::RAW_PARSE_DEFAULT,
            ));
            statements
                .map(|raw| (Statement::new((*raw).stmt), Span::new((*raw).stmt_location, (*raw).stmt_len)))
                .collect()
        }
    }

    /// Analyses a statement and expands its views. `types` are the parameters' declared ones, and
    /// gain those that the statement implies.
    pub fn analyse(self, statement: Statement, span: Span, types: &mut Vec<Oid>) -> Vec<Query> {
        // SAFETY: the statement came from `parse`, and the result is a list of queries. The types
        // are in Postgres's memory, as it may enlarge them.
        unsafe {
            let raw = node!(RawStmt, T_RawStmt);
            (raw.stmt, raw.stmt_location) = (statement.ptr(), span.start as i32);
            raw.stmt_len = span.end.map_or(0, |end| (end - span.start) as i32);
            let (mut found, mut count) =
                (pg_sys::palloc(size_of_val(&types[..])).cast::<Oid>(), types.len() as i32);
            found.copy_from_nonoverlapping(types.as_ptr(), types.len());
            let queries =
                pg_sys::pg_analyze_and_rewrite_varparams(raw, self.0, &mut found, &mut count, null_mut());
            *types = std::slice::from_raw_parts(found, count as usize).to_vec();
            list::items(queries).map(|query| Query::new(query)).collect()
        }
    }

    /// Plans through the planner hook.
    pub fn plan(self, query: Query) -> Plan {
        assert!(!query.is_utility());
        // SAFETY: any other query gets a plan.
        unsafe {
            Plan::new(pg_sys::pg_plan_query(
                query.ptr(),
                self.0,
                pg_sys::CURSOR_OPT_PARALLEL_OK as i32,
                null_mut(),
            ))
        }
    }

    /// Starts and ends the executor as EXPLAIN does, which checks privileges and reads no row.
    /// Each parameter is NULL.
    pub fn start_without_running(self, plan: Plan, types: &[Oid]) {
        // SAFETY: the sequence of ExplainOnePlan, with a parameter list of the right length.
        unsafe {
            let parameters = pg_sys::makeParamList(types.len() as i32);
            for (parameter, &ptype) in (*parameters).params.as_mut_slice(types.len()).iter_mut().zip(types) {
                *parameter = pg_sys::ParamExternData { ptype, isnull: true, ..Default::default() };
            }
            let (snapshot, nowhere) = (pg_sys::GetActiveSnapshot(), pg_sys::None_Receiver);
            let run = pg_sys::CreateQueryDesc(
                plan.ptr(),
                self.0,
                snapshot,
                null_mut(),
                nowhere,
                parameters,
                null_mut(),
                0,
            );
            pg_sys::ExecutorStart(run, pg_sys::EXEC_FLAG_EXPLAIN_ONLY as i32);
            pg_sys::ExecutorEnd(run);
            pg_sys::FreeQueryDesc(run);
        }
    }
}
