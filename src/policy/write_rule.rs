//! What a policy lets agents write.

use super::install::Table;
use super::{Install, Policy};
use crate::pg::scan::{Key, scan};
use crate::pg::write::Operation;
use crate::pg::{Oid, catalog};
use rustc_hash::FxHashSet;

/// Where writes are allowed and recorded.
#[derive(Clone, Copy)]
pub struct WriteTables {
    rule: Table,
    column: Table,
    pub change_log: Oid,
    pub change_ids: Oid,
}

impl WriteTables {
    /// `None` if one is missing, as under the SQL of 0.1.0. Agents can then only read.
    pub(super) fn find(schema: Oid) -> Option<WriteTables> {
        let relation = |name: &str| catalog::relation(schema, name);
        let table =
            |name: &str| Some(Table { oid: relation(name)?, index: relation(&format!("{name}_pkey"))? });
        Some(WriteTables {
            rule: table("write_rule")?,
            column: table("write_column")?,
            change_log: relation("change_log")?,
            change_ids: relation("change_id")?,
        })
    }
}

/// It holds for the table by its own name, and not for a partition or child by theirs.
#[derive(Hash)]
pub struct WriteRule {
    pub operations: Vec<Operation>,
    pub columns: Vec<i16>,
    /// Why the rule is not safe, as the table and the policy now stand.
    pub problem: Option<String>,
}

pub(super) fn writable_tables(install: &Install, policy: &str) -> FxHashSet<Oid> {
    let mut tables = FxHashSet::default();
    if let Some(WriteTables { rule, .. }) = install.writes {
        scan(rule.oid, Some(rule.index), &[Key::Text(1, policy)], |row| _ = tables.insert(row.oid(2)));
    }
    tables
}

impl Policy {
    pub fn has_writes(&self) -> bool {
        !self.writable.is_empty()
    }

    pub fn writable_tables(&self) -> impl Iterator<Item = Oid> {
        self.writable.iter().copied()
    }

    pub(super) fn write_rule(&self, table: Oid) -> Option<WriteRule> {
        let WriteTables { rule, column, .. } =
            self.install.writes.filter(|_| self.writable.contains(&table))?;
        let (keys, mut found) = ([Key::Text(1, &self.name), Key::Oid(2, table)], None);
        scan(rule.oid, Some(rule.index), &keys, |row| found = Some((row.texts(3), row.text(4))));
        let (names, problem) = found?;
        let is_named = |operation: &Operation| names.iter().any(|name| name == operation.name());
        let mut columns = Vec::new();
        scan(column.oid, Some(column.index), &keys, |row| {
            columns.extend(row.int(3).map(|number| number as i16))
        });
        Some(WriteRule {
            operations: Operation::ALL.into_iter().filter(is_named).collect(),
            columns,
            problem,
        })
    }
}
