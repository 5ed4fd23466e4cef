//! Limits on the rows that reach the client, counted across all fetches of a statement.

use super::frames::{self, Writing};
use super::temp_tables::Filling;
use crate::audit::Statement;
use crate::error::{Error, Result};
use crate::guard::quota::{self, Unit};
use crate::pg::executor::RowLimit;
use crate::pg::message;
use crate::policy::{Agent, OnMaxRows};
use std::rc::Rc;

pub struct Rows {
    pub statement: Rc<Statement>,
    pub agent: Rc<Agent>,
    /// The rows go into this table, and not to the client.
    pub filling: Option<Rc<Filling>>,
}

impl RowLimit for Rows {
    #[inline]
    fn admit(&self) -> Result<bool> {
        if let Some(filling) = &self.filling {
            return filling.check_size().map(|()| true);
        }
        let (statement, settings) = (&self.statement, &self.agent.policy.settings);
        if statement.limited.get() {
            if let Some(limit) = settings.max_rows.filter(|&limit| statement.rows.get() >= limit) {
                return self.stop(limit);
            }
            // A ping's one row is free.
            if let Some(limit) = settings.max_rows_per_hour
                && (statement.rows.get() > 0 || !statement.is_ping.get())
            {
                quota::take(&self.agent, Unit::Rows, limit)?;
            }
        }
        statement.rows.set(statement.rows.get() + 1);
        Ok(true)
    }
}

impl Rows {
    #[cold]
    fn stop(&self, limit: u64) -> Result<bool> {
        let hint = format!("Add LIMIT {limit} or a narrower WHERE, or aggregate in SQL.");
        // To cut RETURNING short would stop the write half way.
        if self.agent.policy.settings.on_max_rows == OnMaxRows::Error || frames::writing() != Writing::No {
            return Err(Error::limit("max_rows", format!("the result has more than {limit} rows"), hint));
        }
        if self.statement.warning.replace(Some("max_rows")) != Some("max_rows") {
            message::warn(&Error::limit(
                "max_rows",
                format!("the result was cut after {limit} rows; there are more"),
                hint,
            ));
        }
        Ok(false)
    }
}
