//! The gate for the setting `temp_tables`.

use crate::analysis::survey::Survey;
use crate::error::{Error, Result};
use crate::pg::temp_table::{self, Command};
use crate::pg::utility::Statement;
use crate::policy::{Policy, temp_tables};

const RULE: &str = "temp_tables";
const MOST_TABLES: usize = 100;

/// The client's statement, if it makes or drops a temporary table and may. `None` leaves it to the statement gate.
pub fn check(statement: Statement, policy: &Policy) -> Result<Option<Command>> {
    // What an agent has made, it can drop under any policy.
    if !policy.settings.temp_tables && statement.name() != "DROP TABLE" {
        return Ok(None);
    }
    let Some(command) = Command::of(statement) else { return Ok(None) };
    temp_tables::forget_dropped();
    match &command {
        Command::Drop(tables) => {
            let are_own = tables.iter().all(|&table| temp_tables::find(table).is_some());
            return Ok((are_own && (policy.settings.temp_tables || !tables.is_empty())).then_some(command));
        }
        Command::CreateEmpty | Command::Create { is_plain: false, .. } => {
            return Err(Error::refused(
                RULE,
                "a temporary table must be filled from a query when it is made, with no storage options",
                "Write CREATE TEMP TABLE name AS SELECT ...",
            ));
        }
        Command::Create { name, .. } => check_name_and_room(name)?,
    }
    Ok(Some(command))
}

/// Names are looked up in the temporary schema first, by trusted code too, and by whoever has the connection next.
fn check_name_and_room(name: &str) -> Result<()> {
    if temp_table::would_shadow(name) {
        return Err(Error::refused(
            RULE,
            format!("a temporary table cannot be called \"{name}\", as another table or a type is"),
            "Choose another name.",
        ));
    }
    if temp_tables::in_use().0 >= MOST_TABLES {
        let message = format!("a session can have {MOST_TABLES} temporary tables");
        return Err(Error::limit(RULE, message, "DROP some of them, and commit."));
    }
    Ok(())
}

/// `size` is that of the table that is being filled.
pub fn check_size(size: u64, policy: &Policy) -> Result<()> {
    let limit = policy.settings.temp_file_limit_kb as u64;
    if temp_tables::in_use().1 + size > limit * 1024 {
        return Err(Error::limit(
            "temp_file_limit_kb",
            format!("this session's temporary tables would take more than {limit} kB"),
            "Keep fewer rows or columns, or DROP other temporary tables and commit.",
        ));
    }
    Ok(())
}

/// A table may get a temporary table's name later. Code on real values must not then take the agent's rows for its.
pub fn check_readers(survey: &Survey) -> Result<()> {
    match survey.relations().find(|(origin, _, table)| !origin.is_masked() && table.temp_table.is_some()) {
        None => Ok(()),
        Some((.., table)) => Err(Error::refused(
            RULE,
            format!("trusted code cannot read the temporary table {}", table.name),
            "DROP it, and use another name.",
        )),
    }
}
