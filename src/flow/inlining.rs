//! Mask functions that need no call. Changing the role and the settings for each row costs more than most bodies do,
//! and one that is made of immutable built-in functions depends on neither.

use super::frames::{self, Activity};
use crate::analysis::steering::depends_on_settings;
use crate::pg::Oid;
use crate::pg::build::Type;
use crate::pg::call::Call;
use crate::pg::catalog::{self, Language};
use crate::pg::evaluator::{self, Evaluator};
use crate::pg::expr::{Expr, Kind};
use crate::pg::forward::PREFIX;

/// The function's body, if it is of that kind. This reads the function's text, so it must run as the function would.
pub fn body(call: Call, function: Oid) -> Option<Evaluator> {
    let declared = catalog::function(function)?;
    let collation = call.expression(PREFIX)?.type_().collation;
    let [argument, result] =
        [*declared.arguments.first()?, declared.result].map(|oid| Type { collation, ..Type::plain(oid) });
    // Postgres inlines an agent's function only while a query is planned.
    let depth = frames::push(Activity::Planning(None));
    let planned = evaluator::planned_call(function, argument, result);
    frames::leave(depth);
    planned.nodes().all(is_self_contained).then(|| Evaluator::new(call, planned, &[argument.oid]))
}

fn is_self_contained(expr: Expr) -> bool {
    match expr.kind() {
        Kind::Call { function, .. } => {
            let is_pure = |called: catalog::Function| {
                called.immutable && matches!(called.language, Language::Internal(_))
            };
            catalog::is_builtin(function)
                && catalog::function(function).is_some_and(is_pure)
                && !depends_on_settings(expr)
        }
        _ if expr.cast_through_text().is_some() => !depends_on_settings(expr),
        _ => expr.only_selects(),
    }
}
