//! Reading the records that are not in the table, as a standby's never are.

use super::loader::{self, Chunk, Unloaded};
use super::row::{Row, assemble};
use super::spool::{self, Slot, with_slot};
use super::{progress, record};
use crate::error::Result;
use crate::pg::process;
use crate::policy::Install;
use serde_json::{Value, json};

/// All that this server's files hold and its table lacks.
pub(super) fn unloaded(install: &Install) -> Result<impl Iterator<Item = Result<Chunk>>> {
    let home = spool::home_of(install);
    let spool = with_slot(home, Slot::settle).transpose().map_err(|error| loader::unreadable(&error))?;
    let chunks = spool.map(|spool| Unloaded::new(spool, progress::of_streams(install))).into_iter().flatten();
    // A segment that vanishes has just been loaded.
    let has_vanished = |error: &std::io::Error| error.kind() == std::io::ErrorKind::NotFound;
    Ok(chunks
        .filter(move |chunk| !chunk.as_ref().is_err_and(has_vanished))
        .map(|chunk| chunk.map_err(|error| loader::unreadable(&error))))
}

/// What a standby has of other servers' spools, from its base backup, is theirs to load or export.
pub(super) fn is_own(install: &Install, stream: &str) -> bool {
    !process::in_recovery() || spool::home_of(install).owns(stream)
}

/// Hands over each unloaded record as JSON with the columns of `agentmask.audit`. One that is
/// still running has no outcome.
pub fn each_pending(install: &Install, mut visit: impl FnMut(Value)) -> Result<()> {
    let mut running = std::collections::BTreeMap::new();
    for chunk in unloaded(install)? {
        let chunk = chunk?;
        if !is_own(install, &chunk.stream) {
            continue;
        }
        let before = running
            .remove(&chunk.stream)
            .unwrap_or_else(|| progress::running(install, &chunk.stream, |_| true).1);
        let (rows, open) =
            assemble(record::decode(&before).0.into_iter().chain(record::decode(&chunk.bytes).0));
        rows.iter().for_each(|row| visit(as_json(row, true)));
        let mut frames = Vec::new();
        for row in open {
            if chunk.last { visit(as_json(&row, true)) } else { row.append_beginning(&mut frames) }
        }
        running.insert(chunk.stream, frames);
    }
    for frames in running.into_values() {
        let (_, open) = assemble(record::decode(&frames).0.into_iter());
        open.iter().for_each(|row| visit(as_json(row, false)));
    }
    Ok(())
}

fn as_json(row: &Row, ended: bool) -> Value {
    let (begin, end, lists) = (&row.begin, &row.end, row.lists());
    let changes = row.changes.unwrap_or_default();
    super::text::storable(json!({
        "microseconds": row.at(), "role": begin.role, "login_role": begin.login_role,
        "policy": begin.policy.map(|(name, _)| name), "policy_version": begin.policy.map(|(_, version)| version),
        "session_id": begin.session_id, "client_addr": begin.client_addr, "application_name": begin.application_name,
        "statement": begin.statement, "outcome": ended.then(|| row.outcome()), "rule": end.rule, "sqlstate": end.sqlstate,
        "tables": lists.tables, "columns": lists.columns, "masked_columns": lists.masked_columns, "rows": end.rows,
        "duration_ms": row.microseconds().map(|microseconds| microseconds as f64 / 1000.0), "context": row.context(),
        "bytes": row.bytes, "parameters": row.inputs.parameters, "claims": row.claims(),
        "changed_rows": row.changes.map(|changes| changes.rows), "change_id": changes.change_id, "committed": changes.committed,
    }))
}
