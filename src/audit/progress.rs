//! How far each stream is loaded, and the statements that had begun but not ended there.
//!
//! Both commit with the audit rows. So bytes that come a second time, after a crash, from a base
//! backup or in a repeated import, are recognised and skipped.

use super::record::Id;
use super::row::Row;
use crate::pg::scan::{Key, scan};
use crate::policy::Install;
use pgrx::Spi;
use rustc_hash::FxHashMap;

#[derive(Default, Clone, Copy)]
pub struct Progress {
    pub position: u64,
    pub has_running: bool,
}

pub fn of_streams(install: &Install) -> FxHashMap<String, Progress> {
    let mut streams = FxHashMap::default();
    scan(install.audit_progress.oid, None, &[], |row| {
        let progress = Progress { position: row.int(2).unwrap_or(0) as u64, has_running: row.flag(3) };
        streams.insert(row.text(1).unwrap_or_default(), progress);
    });
    streams
}

/// The beginnings of a stream's running statements, for those that are `wanted`.
/// The others are not read, so a load costs the same however many cursors stay open.
pub fn running(install: &Install, stream: &str, wanted: impl Fn(Id) -> bool) -> (Vec<Id>, Vec<u8>) {
    let (table, mut ids, mut frames) = (install.audit_running, Vec::new(), Vec::new());
    scan(table.oid, Some(table.index), &[Key::Text(1, stream)], |row| {
        let id = Id { pid: row.int(2).unwrap_or(0) as i32, serial: row.int(3).unwrap_or(0) as u64 };
        if wanted(id) {
            ids.push(id);
            frames.extend_from_slice(row.bytes(4).unwrap_or_default());
        }
    });
    (ids, frames)
}

/// Replaces the running statements `taken` with `running`.
pub fn save(stream: &str, position: u64, taken: &[Id], running: Vec<Row>) {
    let run = |sql, arguments: &[pgrx::datum::DatumWithOid]| {
        Spi::run_with_args(sql, arguments).expect("a valid command")
    };
    if !taken.is_empty() {
        let (pids, serials): (Vec<i32>, Vec<i64>) = taken.iter().map(|id| (id.pid, id.serial as i64)).unzip();
        run(
            "DELETE FROM agentmask.audit_running WHERE stream = $1 AND (pid, serial) IN (SELECT * FROM unnest($2, $3))",
            &[stream.into(), pids.into(), serials.into()],
        );
    }
    for row in running {
        let (id, mut frame) = (row.begin.id, Vec::new());
        row.append_beginning(&mut frame);
        run(
            "INSERT INTO agentmask.audit_running VALUES ($1, $2, $3, $4)",
            &[stream.into(), id.pid.into(), (id.serial as i64).into(), frame.into()],
        );
    }
    run(
        "INSERT INTO agentmask.audit_progress VALUES ($1, $2, EXISTS (SELECT FROM agentmask.audit_running WHERE stream = $1))
         ON CONFLICT (stream) DO UPDATE SET position = excluded.position, has_running = excluded.has_running",
        &[stream.into(), (position as i64).into()],
    );
}
