//! Where the extension's tables and functions are in this database.
//!
//! Between a restart and ALTER EXTENSION, the library runs against an earlier release's SQL. So only
//! what 0.1.0 has may be required here, and an object that a later release adds must be optional.

use super::write_rule::WriteTables;
use crate::error::Error;
use crate::pg::Oid;
use crate::pg::catalog::{self, Language};

/// Both are `Oid::INVALID` for a table that is missing, which a scan finds empty.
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
    pub row_filter: Table,
    pub role_claim: Table,
    pub identity_key: Table,
    pub audit_log: Table,
    pub audit_progress: Table,
    pub audit_running: Table,
    /// Lists the rules with option `searchable`.
    pub searchable_index: Option<Oid>,
    pub writes: Option<WriteTables>,
    pub mask: Oid,
    pub constant: Oid,
    /// `Oid::INVALID` under the SQL of 0.1.0.
    pub claim: Oid,
    pub token_probe: Oid,
    pub untoken: Option<Oid>,
    pub token_index_key: Oid,
    /// The first required object that is missing or has another name.
    missing: Option<String>,
}

/// Our C functions with this name, and their schemas. Only a superuser can create one, which tells
/// the native edition from the portable one and from an imitation.
fn library_functions(name: &str) -> impl Iterator<Item = (Oid, Oid)> {
    catalog::functions_named(name).into_iter().filter_map(|oid| {
        let function = catalog::function(oid)?;
        let is_ours = matches!(&function.language, Language::C { library } if library.contains("agentmask"));
        is_ours.then_some((oid, function.schema))
    })
}

fn function_in(schema: Oid, name: &str) -> Option<Oid> {
    library_functions(name).find(|&(_, home)| home == schema).map(|(oid, _)| oid)
}

/// Looks objects up in the extension's schema, and remembers the first that it misses.
struct Search {
    schema: Oid,
    missing: Option<String>,
}

impl Search {
    fn require(&mut self, found: Option<Oid>, kind: &str, name: &str) -> Oid {
        if found.is_none() && self.missing.is_none() {
            self.missing = Some(format!("{kind} agentmask.{name}"));
        }
        found.unwrap_or(Oid::INVALID)
    }

    fn function(&mut self, name: &str) -> Oid {
        self.require(function_in(self.schema, name), "function", name)
    }

    fn table(&mut self, name: &str) -> Table {
        let index_name = format!("{name}_pkey");
        let (table, index) =
            (catalog::relation(self.schema, name), catalog::relation(self.schema, &index_name));
        self.require(table, "table", name);
        self.require(index, "index", &index_name);
        // A table that was renamed still has its index, so agents are still known and audited.
        let oid = table.or_else(|| catalog::table_of_index(index?));
        Table { oid: oid.unwrap_or(Oid::INVALID), index: index.unwrap_or(Oid::INVALID) }
    }
}

impl Install {
    /// `None` only if there is no sign of the native edition. Part of an install counts as a damaged one.
    pub(super) fn find() -> Option<Install> {
        let (_, schema) = ["_mask", "_enforcing"].into_iter().flat_map(library_functions).next()?;
        let is_renamed = catalog::schema("agentmask") != Some(schema);
        let mut search = Search { schema, missing: is_renamed.then(|| "schema agentmask".into()) };
        // An install that has one of these must have all, or its filters would go unseen.
        let has_filters =
            function_in(schema, "claim").or_else(|| catalog::relation(schema, "row_filter_pkey")).is_some();
        let claim = if has_filters { search.function("claim") } else { Oid::INVALID };
        let [row_filter, role_claim, identity_key] =
            ["row_filter", "role_claim", "identity_key"].map(|name| {
                if has_filters {
                    search.table(name)
                } else {
                    Table { oid: Oid::INVALID, index: Oid::INVALID }
                }
            });
        Some(Install {
            schema,
            claim,
            row_filter,
            role_claim,
            identity_key,
            mask: search.function("_mask"),
            constant: search.function("_constant"),
            token_probe: search.function("_token_probe"),
            untoken: function_in(schema, "_untoken"),
            token_index_key: search.function("_token_index_key"),
            policy: search.table("policy"),
            agent: search.table("agent"),
            admin: search.table("admin"),
            table_rule: search.table("table_rule"),
            column_rule: search.table("column_rule"),
            trusted_view: search.table("trusted_view"),
            function_rule: search.table("function_rule"),
            token_key: search.table("token_key"),
            audit_log: search.table("audit_log"),
            audit_progress: search.table("audit_progress"),
            audit_running: search.table("audit_running"),
            searchable_index: catalog::relation(schema, "column_rule_searchable"),
            writes: WriteTables::find(schema),
            missing: search.missing,
        })
    }

    /// The refusal that agents get while an object is missing.
    pub fn damage(&self) -> Option<Error> {
        let missing = self.missing.as_ref()?;
        Some(Error::refused(
            "damaged_install",
            format!("agents are refused because {missing} is missing or was renamed"),
            "Tell an administrator. A superuser must give it its name back, or create the extension again.",
        ))
    }

    /// The tables that decide who is an agent and what it may read.
    pub(super) fn policy_tables(&self) -> [Oid; 9] {
        let Install {
            policy,
            agent,
            admin,
            table_rule,
            column_rule,
            trusted_view,
            function_rule,
            token_key,
            ..
        } = self;
        [
            policy,
            agent,
            admin,
            table_rule,
            column_rule,
            trusted_view,
            function_rule,
            token_key,
            &self.row_filter,
        ]
        .map(|table| table.oid)
    }

    /// One of the C functions that fewer queries need.
    pub fn function(&self, name: &str) -> Oid {
        function_in(self.schema, name).expect("the extension's functions exist")
    }
}
