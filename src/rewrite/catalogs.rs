//! System catalogs of which an agent sees some rows and not others.

use crate::analysis::survey::FromItem;
use crate::pg::build::{self, Type};
use crate::pg::expr::Expr;
use crate::pg::process;
use crate::policy::{Column, Listings, Policy, Relation};

const RELNAME: i16 = 2;

pub fn filter(source: &FromItem, relation: &Relation, policy: &Policy) {
    let condition = match relation.name.as_str() {
        "pg_catalog.pg_statistic" => {
            let (table, column) =
                (build::var(source.index, 1, Type::OID), build::var(source.index, 2, Type::INT2));
            build::call(
                policy.install.function("_statistics_visible"),
                Type::BOOL,
                &[table, column, build::var(source.index, 3, Type::BOOL)],
            )
        }
        "pg_catalog.pg_statistic_ext_data" => build::boolean(false),
        // A query that reads no name from pg_class lists nothing. It looks up what it knows already.
        "pg_catalog.pg_class"
            if policy.settings.listings == Listings::Policy && (source.uses(RELNAME) || source.uses(0)) =>
        {
            let arguments = [build::var(source.index, 1, Type::OID), build::boolean(true)];
            build::call(policy.install.function("_listed"), Type::BOOL, &arguments)
        }
        _ => return,
    };
    source.entry.restrict_rows(condition);
}

/// Other sessions' statements are NULL, whatever roles the agent holds. Filtered tables and their indexes have no counts.
pub fn masked_column(
    relation: &Relation,
    column: &Column,
    policy: &Policy,
    real: impl Fn() -> Expr,
) -> Option<Expr> {
    if let Some(unmeasured) = relation.unmeasured_count(column) {
        let arguments = [build::var(1, 1, Type::OID), build::boolean(true)];
        let is_filtered = build::call(policy.install.function("_counts_filtered"), Type::BOOL, &arguments);
        return Some(build::case(
            is_filtered,
            build::literal(column.type_, unmeasured),
            real(),
            column.type_,
        ));
    }
    relation.shows_only_own_session(column).then(|| {
        let null = build::null(column.type_);
        let Some(pid) = relation.columns.iter().position(|column| column.name == "pid") else { return null };
        build::case(
            build::int4_equals(build::var(1, pid as i16 + 1, Type::INT4), process::pid()),
            real(),
            null,
            column.type_,
        )
    })
}
