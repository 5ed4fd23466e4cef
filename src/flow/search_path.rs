//! The search path of code that sees real values. The session's own would let the agent choose
//! what a name in that code means.

use crate::pg::guc::{self, Level};
use crate::pg::{Local, Oid, catalog};
use std::cell::LazyCell;

/// What ALTER DATABASE has set, less the schemas that depend on the session. Like Postgres, we
/// read it once in a session.
static OF_DATABASE: Local<LazyCell<String>> = Local::lazy(|| {
    let path = catalog::database_setting("search_path").unwrap_or_default();
    let fixed = |schema: &&str| !matches!(schema.trim().trim_matches('"'), "" | "$user" | "pg_temp");
    path.split(',').filter(fixed).flat_map(|schema| [schema, ","]).collect()
});

/// `None` if the function sets its own.
pub fn for_function(function: Oid) -> Option<String> {
    let function = catalog::function(function).filter(|function| !function.sets_search_path)?;
    let schema = catalog::schema_name(function.schema).replace('"', "\"\"");
    Some(format!("{}\"{schema}\",public,pg_temp", **OF_DATABASE))
}

pub fn pin(path: &str) -> Level {
    guc::Level::open(&[(c"search_path", path)])
}
