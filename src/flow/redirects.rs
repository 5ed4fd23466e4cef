//! Decides which of a query's calls go through `agentmask._call`.

use crate::analysis::purpose::Purpose;
use crate::analysis::survey::{Origin, Survey};
use crate::error::Result;
use crate::guard::function::{self, Safety};
use crate::pg::build;
use crate::policy::{FunctionRule, Policy};
use crate::rewrite::redirect::{Redirect, redirect};

/// With `in_trusted_code`, a call that is left as it is would run with that code's trust.
pub fn redirect_calls(survey: &Survey, in_trusted_code: bool, policy: &Policy) -> Result<()> {
    for call in survey.calls.iter().filter(|call| !in_trusted_code || call.origin.is_row_security()) {
        let safety = function::info(call.function, policy).safety;
        let purpose = match (call.origin, safety) {
            (origin, Safety::Redirected(purpose)) if origin.is_masked() => purpose,
            (origin, _) if origin.is_masked() => continue,
            (_, Safety::Safe) if !policy.has(call.function, FunctionRule::Deny) => continue,
            (Origin::Trusted { .. }, _) => Purpose::Trusted,
            // A table's owner is no administrator, and its conditions get no function past the gate.
            _ => match function::check_in_row_security(call.function, safety, policy) {
                Ok(()) => Purpose::RowSecurity,
                Err(refusal) if in_trusted_code => return Err(refusal),
                Err(_) => continue,
            },
        };
        // Aggregates stay as they are, and so does a call that the tree holds twice and that has
        // been redirected already.
        if !call.expr.can_redirect(call.function) {
            if in_trusted_code && safety != Safety::Safe && !call.expr.is_function_call() {
                return function::refuse(
                    call.function,
                    "row security inside trusted code cannot call in this way",
                );
            }
            continue;
        }
        if let Some(item) = call.in_from {
            build::pin_result_columns(item);
        }
        redirect(
            call.expr,
            Redirect { purpose, function: call.function, owner: call.origin.owner() },
            policy,
        );
    }
    Ok(())
}
