//! Taking SQL text as far as a plan, without running it. Errors are raised as usual.

use super::list::{self, node};
use super::plan::{Plan, Span};
use super::query::Query;
use super::text;
use super::utility::Statement;
use pgrx::pg_sys;
use std::ffi::c_char;
use std::ptr::null_mut;

#[derive(Clone, Copy)]
pub struct Source(*const c_char);

impl Source {
    pub fn new(sql: &str) -> Source {
        Source(text::to_c(sql))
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

    /// Analyses a statement and expands its views. Parameters get the types that their places ask for.
    pub fn analyse(self, statement: Statement, span: Span) -> Vec<Query> {
        // SAFETY: the statement came from `parse`, and the result is a list of queries.
        unsafe {
            let raw = node!(RawStmt, T_RawStmt);
            (raw.stmt, raw.stmt_location) = (statement.ptr(), span.start as i32);
            raw.stmt_len = span.end.map_or(0, |end| (end - span.start) as i32);
            let (mut types, mut count) = (null_mut(), 0);
            let queries =
                pg_sys::pg_analyze_and_rewrite_varparams(raw, self.0, &mut types, &mut count, null_mut());
            list::items(queries).map(|query| Query::new(query)).collect()
        }
    }

    /// Plans through the planner hook.
    pub fn plan(self, query: Query) -> Plan {
        assert!(query.only_reads());
        // SAFETY: a SELECT always gets a plan.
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
    pub fn rehearse(self, plan: Plan) {
        // From 16, this flag spares partition pruning the parameters that we have no values for.
        const GENERIC: u32 = if cfg!(feature = "pg15") { 0 } else { 2 };
        // SAFETY: the sequence of ExplainOnePlan.
        unsafe {
            let snapshot = pg_sys::GetActiveSnapshot();
            let run = pg_sys::CreateQueryDesc(
                plan.ptr(),
                self.0,
                snapshot,
                null_mut(),
                pg_sys::None_Receiver,
                null_mut(),
                null_mut(),
                0,
            );
            pg_sys::ExecutorStart(run, (pg_sys::EXEC_FLAG_EXPLAIN_ONLY | GENERIC) as i32);
            pg_sys::ExecutorEnd(run);
            pg_sys::FreeQueryDesc(run);
        }
    }
}
