//! The statement gate: a list of what an agent may run. Queries go on to the planner hook.

use crate::error::{Error, Result};
use crate::pg::guc;
use crate::pg::utility::{Kind, Statement};
use crate::policy::{Functions, Policy};

pub fn check(mut statement: Statement, policy: &Policy) -> Result<()> {
    loop {
        statement = match statement.kind() {
            Kind::Explain { inner, .. }
            | Kind::Prepare(inner)
            | Kind::Declare { query: inner, .. }
            | Kind::CopyOut(Some(inner)) => inner,
            // EXECUTE's arguments are not planned, so the allowlist would not see them.
            Kind::Execute { calls_functions: true, .. }
                if policy.settings.functions == Functions::Allowlist =>
            {
                return Err(Error::refused(
                    "function",
                    "EXECUTE's arguments cannot call functions under this policy",
                    "Pass literals.",
                ));
            }
            Kind::Set { name, value } => return check_setting(&name, value.as_deref(), policy),
            Kind::Write | Kind::SetReadWrite if !policy.has_writes() => return Err(super::read_only()),
            Kind::Lock { share_only: false } | Kind::Other => {
                return Err(Error::refused(
                    "statement",
                    format!("agents cannot run this {} statement", statement.name()),
                    "Agents can use SELECT, EXPLAIN, COPY TO STDOUT, cursors, prepared statements, transactions, SET and SHOW.",
                ));
            }
            Kind::Query
            | Kind::Write
            | Kind::SetReadWrite
            | Kind::Execute { .. }
            | Kind::Fetch { .. }
            | Kind::CopyOut(None)
            | Kind::Lock { share_only: true }
            | Kind::EndTransaction { .. }
            | Kind::Session => return Ok(()),
        };
    }
}

/// Checks a SET or a `set_config`. No protection rests on a setting that this lets through: limits
/// are put back afterwards, and an agent stays one whatever role it takes.
pub fn check_setting(name: &str, value: Option<&str>, policy: &Policy) -> Result<()> {
    super::pinned::check(name, policy)?;
    let name = name.to_ascii_lowercase();
    let is_off = |value: &str| {
        ["off", "false", "no", "0"].iter().any(|off| off.starts_with(&value.to_ascii_lowercase()))
    };
    match name.as_str() {
        "role" | "session_authorization" => Ok(()),
        "transaction_read_only" | "default_transaction_read_only"
            if value.is_some_and(is_off) && !policy.has_writes() =>
        {
            Err(super::read_only())
        }
        _ if guc::is_privileged(&name) => Err(Error::refused(
            "setting",
            format!("agents cannot change setting \"{name}\""),
            "Leave it as it is; only ordinary user settings can be changed.",
        )),
        _ => Ok(()),
    }
}
