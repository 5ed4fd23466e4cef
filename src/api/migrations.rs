//! The gates in front of the event triggers. Most of a migration's commands cannot bear on any rule, and
//! the triggers' PL/pgSQL would take longer to find that out than the command takes to run.

use crate::error::Result;
use crate::pg::call::{Call, Output};
use crate::pg::catalog;
use crate::pg::ddl::Change;
use crate::pg::forward::{Callee, Step};
use crate::pg::scan::scan;

/// Calls the trigger function of this name in the gate's own schema.
fn pass_to(name: &str, call: Call, is_needed: bool) -> Step<()> {
    let skip = Step::Done(Output::no_row());
    let Some(gate) = is_needed.then(|| catalog::function(call.function())).flatten() else { return skip };
    let is_meant = |function: catalog::Function| {
        function.schema == gate.schema && function.arguments.is_empty() && function.result == gate.result
    };
    let trigger =
        catalog::functions_named(name).into_iter().find(|&oid| catalog::function(oid).is_some_and(is_meant));
    trigger.map_or(skip, |trigger| Step::Invoke(Callee::without_arguments(call, trigger), ()))
}

fn bears_on_rules(call: Call) -> bool {
    match Change::of(call) {
        Change::NewTable | Change::Constraints => false,
        // A child may have a column of that name already, which this parent now hides.
        Change::NewColumns(table) => catalog::class(table).is_none_or(|table| table.has_children),
        Change::Other => true,
    }
}

pub fn before_alter(call: Call) -> Result<Step<()>> {
    Ok(pass_to("_before_alter", call, Change::of(call) == Change::Other))
}

pub fn after_alter(call: Call) -> Result<Step<()>> {
    Ok(pass_to("_after_alter", call, bears_on_rules(call)))
}

pub fn after_create(call: Call) -> Result<Step<()>> {
    Ok(pass_to("_after_create", call, bears_on_rules(call)))
}

pub fn after_drop(call: Call) -> Result<Step<()>> {
    Ok(pass_to("_after_drop", call, bears_on_rules(call)))
}

pub fn after_naming(call: Call) -> Result<Step<()>> {
    let mut has_patterns = false;
    let patterns =
        catalog::function(call.function()).and_then(|gate| catalog::relation(gate.schema, "pattern_rule"));
    scan(patterns.unwrap_or_default(), None, &[], |_| has_patterns = true);
    Ok(pass_to("_after_naming", call, has_patterns))
}

pub fn finish(_: Call, (): (), output: Output) -> Output {
    output
}
