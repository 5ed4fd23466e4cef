//! The columns of a table or view that this session may read, and their masks, which `describe` lists.

use crate::analysis::lineage::{self, Read};
use crate::analysis::survey::{Origin, Survey};
use crate::analysis::views;
use crate::error::Result;
use crate::guard;
use crate::mask::{Mask, without_searchable};
use crate::pg::boundary::attempt;
use crate::pg::parser::QueryString;
use crate::pg::{Oid, catalog, process};
use crate::policy::{self, Column, Policy};
use serde::Serialize;
use serde_json::{Value, json};

#[derive(Serialize)]
pub struct Readable {
    attnum: i16,
    mask: Option<String>,
    /// `None` unless that one mask makes every value.
    options: Option<Value>,
}

/// The options that decide what a query can do with the column.
fn options(column: &Column) -> Option<Value> {
    match column.mask.as_ref().filter(|_| column.child_masks.is_empty())? {
        Mask::Null | Mask::Function(_) => Some(json!({})),
        Mask::Redact { keep_null, .. } => Some(json!({ "keep_null": keep_null })),
        mask @ Mask::Computed(spec) => {
            let (_, options) = without_searchable(spec).split_once(' ')?;
            let mut options: Value = serde_json::from_str(options).ok()?;
            options.as_object_mut()?.insert("searchable".into(), mask.is_searchable().into());
            Some(options)
        }
    }
}

fn mask_name(column: &Column) -> Option<String> {
    column.mask.as_ref().or(column.child_masks.first().map(|(mask, _)| mask)).map(|mask| mask.name().into())
}

pub fn columns(oid: Oid) -> Result<Vec<Readable>> {
    let granted = |column: &Readable| catalog::may_select(process::roles().set_role, oid, column.attnum);
    let Some(agent) = policy::current_agent() else {
        let present =
            catalog::attributes(oid).into_iter().zip(1..).filter(|(attribute, _)| !attribute.dropped);
        return Ok(present
            .map(|(_, attnum)| Readable { attnum, mask: None, options: None })
            .filter(granted)
            .collect());
    };
    let relation = agent.policy.relation(oid);
    if guard::check_relation(&relation, true, &agent.policy).is_err() {
        return Ok(Vec::new());
    }
    let present = relation.columns.iter().zip(1..).filter(|(column, _)| !column.dropped);
    let mut columns: Vec<Readable> = present
        .map(|(column, attnum)| Readable { attnum, mask: mask_name(column), options: options(column) })
        .collect();
    columns.retain(|column| relation.is_allowed() || granted(column));
    if relation.is_view()
        && !columns.is_empty()
        && attempt(|| trace_view(oid, &mut columns, &agent.policy))?.is_err()
    {
        columns.clear();
    }
    Ok(columns)
}

/// The survey of a query that selects all of a view.
pub(super) fn survey_view(view: Oid, policy: &Policy) -> Result<Option<Survey>> {
    let Some(class) = catalog::class(view) else { return Ok(None) };
    let name =
        format!("{}.{}", catalog::quote(&catalog::schema_name(class.schema)), catalog::quote(&class.name));
    let source = QueryString::new(&format!("TABLE {name}"));
    let mut queries = source
        .parse()
        .into_iter()
        .flat_map(|(statement, span)| source.analyse(statement, span, &mut Vec::new()));
    queries.next().map(|query| Survey::of(query, Origin::Statement, policy)).transpose()
}

/// A view's column counts as masked if it draws on one that is. Fails if the view cannot be read.
fn trace_view(view: Oid, columns: &mut [Readable], policy: &Policy) -> Result<()> {
    let Some(survey) = survey_view(view, policy)? else { return Ok(()) };
    guard::check_names(&survey, false, policy)?;
    for column in columns.iter_mut().filter(|column| !survey.scopes[0].sources[0].masks(column.attnum)) {
        let reads = lineage::of_output(&survey, column.attnum);
        column.mask = reads
            .iter()
            .filter(|read| read.masked)
            .find_map(|read| mask_name(read.relation.column(read.column)?));
        column.options =
            sole_origin(&survey, column.attnum).and_then(|read| options(read.relation.column(read.column)?));
    }
    Ok(())
}

/// The masked column whose values a view's column shows, if they all have one mask.
pub fn origin(view: Oid, column: i16, policy: &Policy) -> Result<Option<Read>> {
    Ok(survey_view(view, policy)?.and_then(|survey| sole_origin(&survey, column)))
}

fn sole_origin(survey: &Survey, column: i16) -> Option<Read> {
    let mut origins = views::masked_origins(survey, 0, column)?;
    origins.iter().all(|other| other.mask() == origins[0].mask()).then(|| origins.swap_remove(0))
}
