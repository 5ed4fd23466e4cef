//! Where the extension's tables and functions are in this database.

use crate::pg::Oid;
use crate::pg::catalog::{self, Language};

#[derive(Clone, Copy)]
pub struct Table {
    pub oid: Oid,
    /// Its primary key.
    pub index: Oid,
}

pub struct Install {
    pub schema: Oid,
    /// Every change to any policy is announced as a change to this table.
    pub policy: Table,
    pub agent: Table,
    pub admin: Table,
    pub table_rule: Table,
    pub column_rule: Table,
    pub trusted_view: Table,
    pub function_rule: Table,
    pub token_key: Table,
    pub audit_log: Table,
    pub audit_progress: Table,
    pub audit_running: Table,
    pub mask: Oid,
    pub constant: Oid,
    pub token_probe: Oid,
    pub token_index_key: Oid,
}

fn function_in(schema: Oid, name: &str) -> Option<Oid> {
    let ours = |&oid: &Oid| {
        catalog::function(oid).is_some_and(|function| {
            function.schema == schema && matches!(function.language, Language::C { .. })
        })
    };
    catalog::functions_named(name).into_iter().find(ours)
}

impl Install {
    /// A schema is ours if it has our C functions, which only a superuser can create. That
    /// tells it from the portable edition and from an imitation.
    pub(super) fn find(schema: Oid) -> Option<Install> {
        let table = |name: &str| {
            Some(Table {
                oid: catalog::relation(schema, name)?,
                index: catalog::relation(schema, &format!("{name}_pkey"))?,
            })
        };
        Some(Install {
            schema,
            mask: function_in(schema, "_mask")?,
            constant: function_in(schema, "_constant")?,
            token_probe: function_in(schema, "_token_probe")?,
            token_index_key: function_in(schema, "_token_index_key")?,
            policy: table("policy")?,
            agent: table("agent")?,
            admin: table("admin")?,
            table_rule: table("table_rule")?,
            column_rule: table("column_rule")?,
            trusted_view: table("trusted_view")?,
            function_rule: table("function_rule")?,
            token_key: table("token_key")?,
            audit_log: table("audit_log")?,
            audit_progress: table("audit_progress")?,
            audit_running: table("audit_running")?,
        })
    }

    /// One of the C functions that fewer queries need.
    pub fn function(&self, name: &str) -> Oid {
        function_in(self.schema, name).expect("the extension's functions exist")
    }
}
