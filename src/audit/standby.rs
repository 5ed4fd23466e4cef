//! Records that cannot go into the table where they are: reading them, and carrying them from
//! a standby to its primary.

use super::loader::{self, Chunk, Unloaded};
use super::row::{Row, assemble};
use super::segments::is_stream_name;
use super::spool::{self, Slot, with_slot};
use super::{progress, record};
use crate::error::{Error, Result};
use crate::pg::process;
use crate::policy::Install;
use serde_json::{Value, json};

/// How much of the spool one call reads. The oldest comes first.
const AT_ONCE: usize = 32 << 20;
/// Rises with each new kind of entry, so that an older primary refuses what it would take for damage.
const FORMAT: u32 = 2;

/// What a standby has of other servers' spools, from its base backup, is theirs to load or export.
fn own_chunks(install: &Install) -> Result<impl Iterator<Item = Result<Chunk>>> {
    let home = spool::home_of(install);
    let spool = with_slot(home, Slot::settle).transpose().map_err(|error| loader::unreadable(&error))?;
    let chunks = spool.map(|spool| Unloaded::new(spool, progress::of_streams(install))).into_iter().flatten();
    Ok(chunks.filter_map(move |chunk| match chunk {
        Ok(chunk) => (!process::in_recovery() || home.owns(&chunk.stream)).then_some(Ok(chunk)),
        // A segment that vanishes has just been loaded.
        Err(error) => (error.kind() != std::io::ErrorKind::NotFound).then(|| Err(loader::unreadable(&error))),
    }))
}

/// A standby shares its primary's OIDs, and no other database or restored copy does.
fn header(install: &Install, format: u32) -> Vec<u8> {
    let home = spool::home_of(install);
    format!("agentmask spool {format} {} {}\n", home.database, home.table).into_bytes()
}

/// Hands over each unloaded record as JSON with the columns of `agentmask.audit`. One that is
/// still running has no outcome.
pub fn each_pending(install: &Install, mut visit: impl FnMut(Value)) -> Result<()> {
    let mut running = std::collections::BTreeMap::new();
    for chunk in own_chunks(install)? {
        let chunk = chunk?;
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
    super::text::storable(json!({
        "microseconds": row.at(), "role": begin.role, "login_role": begin.login_role,
        "policy": begin.policy.map(|(name, _)| name), "policy_version": begin.policy.map(|(_, version)| version),
        "session_id": begin.session_id, "client_addr": begin.client_addr, "application_name": begin.application_name,
        "statement": begin.statement, "outcome": ended.then(|| row.outcome()), "rule": end.rule, "sqlstate": end.sqlstate,
        "tables": lists.tables, "columns": lists.columns, "masked_columns": lists.masked_columns, "rows": end.rows,
        "duration_ms": row.microseconds().map(|microseconds| microseconds as f64 / 1000.0), "context": row.context(),
        "bytes": row.bytes, "parameters": row.inputs.parameters, "claims": row.claims(),
    }))
}

pub fn export(install: &Install) -> Result<Vec<u8>> {
    let (mut chunks, mut size) = (Vec::new(), 0);
    for chunk in own_chunks(install)?
        .filter(|chunk| chunk.as_ref().map_or(true, |chunk| chunk.stream.starts_with('s')))
    {
        let chunk = chunk?;
        size += chunk.bytes.len();
        chunks.push(chunk);
        if size >= AT_ONCE {
            break;
        }
    }
    let mut document = postcard::to_extend(&chunks, header(install, FORMAT)).expect("chunks serialise");
    document.extend(crc32fast::hash(&document).to_le_bytes());
    Ok(document)
}

/// Returns how many rows were new.
pub fn import(install: &Install, document: &[u8]) -> Result<u64> {
    let home = spool::home_of(install);
    let live = with_slot(home, |slot| slot.stream());
    let sound = |chunk: &Chunk| {
        is_stream_name(&chunk.stream)
            && chunk.stream.starts_with('s')
            && Some(&chunk.stream) != live.as_ref()
            && chunk.start < 1 << 60
    };
    let chunks = document
        .split_last_chunk()
        .filter(|(body, checksum)| crc32fast::hash(body).to_le_bytes() == **checksum)
        .and_then(|(body, _)| (1..=FORMAT).find_map(|format| body.strip_prefix(&header(install, format)[..])))
        .and_then(|chunks| postcard::from_bytes::<Vec<Chunk>>(chunks).ok())
        .filter(|chunks| chunks.iter().all(sound))
        .ok_or_else(|| {
            Error::bad_argument(
                "the document is not the spool of a standby of this database, or is damaged",
                "Pass the whole result of agentmask.export_spool().",
            )
        })?;
    Ok(chunks.iter().map(|chunk| loader::load(install, home, chunk).rows).sum())
}
