//! Carrying records to the primary: a standby's, or those of the primary that it replaced.
//!
//! A standby's records are all in its spool, and a stream's position tells which the primary has. A former
//! primary may also have loaded rows that were never replicated. Those go as rows, and
//! `agentmask._take_carried_rows` tells which are new.

use super::loader::{self, Chunk};
use super::row::assemble;
use super::segments::is_stream_name;
use super::spool::{self, with_slot};
use super::{chain, progress, record, standby};
use crate::error::{Error, Result};
use crate::pg::forward;
use crate::policy::Install;
use pgrx::Spi;
use serde::{Deserialize, Serialize};

/// How much of the spool one call reads. The oldest comes first.
const AT_ONCE: usize = 32 << 20;

/// The first format, of release 0.1.0, was the chunks alone. The number rises with each new kind of entry too,
/// so that an older primary refuses what it would take for damage.
const FORMAT: u32 = 2;

#[derive(Serialize, Deserialize, Default)]
struct Document {
    chunks: Vec<Chunk>,
    /// The end of the exporter's table, as `agentmask._rows_to_carry` gives it.
    rows: Option<Vec<u8>>,
    /// How far that table has come in the streams of the chunks that a primary wrote.
    loaded: Vec<Loaded>,
}

#[derive(Serialize, Deserialize)]
struct Loaded {
    stream: String,
    position: u64,
    /// The beginnings of the statements that were running there.
    running: Vec<u8>,
}

/// A standby shares its primary's OIDs, and no other database or restored copy does.
fn header(install: &Install, format: u32) -> Vec<u8> {
    let home = spool::home_of(install);
    format!("agentmask spool {format} {} {}\n", home.database, home.table).into_bytes()
}

fn is_primarys(stream: &str) -> bool {
    stream.starts_with('p')
}

/// `after` is the number of the last row that need not be carried, if the caller knows it.
pub fn export(install: &Install, after: Option<i64>) -> Result<Vec<u8>> {
    let (mut document, mut size) = (Document::default(), 0);
    for chunk in standby::unloaded(install)? {
        let chunk = chunk?;
        if !is_primarys(&chunk.stream) && !standby::is_own(install, &chunk.stream) {
            continue;
        }
        if is_primarys(&chunk.stream) && document.loaded.iter().all(|loaded| loaded.stream != chunk.stream) {
            let (_, running) = progress::running(install, &chunk.stream, |_| true);
            let position = progress::of_streams(install).remove(&chunk.stream).unwrap_or_default().position;
            document.loaded.push(Loaded { stream: chunk.stream.clone(), position, running });
        }
        size += chunk.bytes.len();
        document.chunks.push(chunk);
        if size >= AT_ONCE {
            break;
        }
    }
    // The rows come last, so that they hold whatever a loader has taken from the spool meanwhile.
    if chain::is_updated(install) {
        let rows = Spi::connect(|spi| {
            spi.select("SELECT agentmask._rows_to_carry($1)", None, &[after.into()])?.first().get_one()
        });
        document.rows = rows.expect("a valid query");
    }
    let mut bytes = postcard::to_extend(&document, header(install, FORMAT)).expect("a document serialises");
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    Ok(bytes)
}

fn parse(install: &Install, bytes: &[u8]) -> Option<Document> {
    let (body, checksum) = bytes.split_last_chunk()?;
    if crc32fast::hash(body).to_le_bytes() != *checksum {
        return None;
    }
    let document = match body.strip_prefix(&header(install, 1)[..]) {
        Some(chunks) => Document { chunks: postcard::from_bytes(chunks).ok()?, ..Document::default() },
        None => postcard::from_bytes(body.strip_prefix(&header(install, FORMAT)[..])?).ok()?,
    };
    let is_sound = |stream: &str, position: u64| is_stream_name(stream) && position < 1 << 60;
    let all_are_sound = document.chunks.iter().all(|chunk| is_sound(&chunk.stream, chunk.start))
        && document.loaded.iter().all(|loaded| is_sound(&loaded.stream, loaded.position));
    all_are_sound.then_some(document)
}

/// Returns how many rows were new.
pub fn import(install: &Install, bytes: &[u8]) -> Result<u64> {
    let Some(Document { mut chunks, rows, loaded }) = parse(install, bytes) else {
        return Err(Error::bad_argument(
            "the document is not the spool of another server of this database, or is damaged",
            "Pass the whole result of agentmask.export_spool().",
        ));
    };
    forward::run_sql("LOCK agentmask._chain_lock IN EXCLUSIVE MODE");

    // A standby's base backup has parts of this server's own streams, which its loader sees to.
    let home = spool::home_of(install);
    let (live, files) = (with_slot(home, |slot| slot.stream()), home.segments());
    let end_in_document = |stream: &str| {
        let ends = chunks.iter().filter(|chunk| chunk.stream == stream);
        ends.map(|chunk| chunk.start + chunk.bytes.len() as u64).max()
    };
    let longer_here = files.iter().filter(|file| end_in_document(&file.stream) < Some(file.end));
    let own: Vec<&String> =
        longer_here.map(|file| &file.stream).filter(|stream| is_primarys(stream)).chain(&live).collect();
    chunks.retain(|chunk| !own.contains(&&chunk.stream));

    if rows.is_some() {
        if !chain::is_updated(install) {
            return Err(Error::bad_argument(
                "the document comes from a later release of agentmask than this database has",
                "Run ALTER EXTENSION agentmask UPDATE first.",
            ));
        }
        loaded
            .iter()
            .filter(|loaded| !own.contains(&&loaded.stream))
            .for_each(|loaded| skip_to(install, loaded));
    }
    let mut added = chunks.iter().map(|chunk| loader::load(install, home, chunk).rows).sum::<u64>();
    if let Some(rows) = rows {
        let taken = Spi::get_one_with_args::<i64>("SELECT agentmask._take_carried_rows($1)", &[rows.into()]);
        added += taken.expect("a valid query").unwrap_or(0) as u64;
    }
    Ok(added)
}

/// Moves a stream on to where the exporter's table has come, as that part of it arrives as rows.
fn skip_to(install: &Install, loaded: &Loaded) {
    let known = progress::of_streams(install).remove(&loaded.stream).unwrap_or_default();
    if loaded.position > known.position {
        let (replaced, _) = progress::running(install, &loaded.stream, |_| true);
        let (_, running) = assemble(record::decode(&loaded.running).0.into_iter());
        progress::save(&loaded.stream, loaded.position, &replaced, running);
    }
}
