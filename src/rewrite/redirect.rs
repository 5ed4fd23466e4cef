//! Calls that go through `agentmask._call`, which runs them under other conditions.

use crate::analysis::purpose::Purpose;
use crate::pg::expr::Expr;
use crate::pg::{Oid, build, catalog};
use crate::policy::Policy;

pub struct Redirect {
    pub purpose: Purpose,
    pub function: Oid,
    /// Whose privileges its queries have.
    pub owner: Option<Oid>,
}

pub fn redirect(call: Expr, Redirect { purpose, function, owner }: Redirect, policy: &Policy) {
    let wrapper = match catalog::function(function).expect("a function in a query exists") {
        catalog::Function { returns_set: true, .. } => "_call_set",
        catalog::Function { volatile: true, .. } => "_call_volatile",
        _ => "_call",
    };
    let spec = serde_json::to_string(&(purpose, function.to_u32(), owner.map(Oid::to_u32)))
        .expect("numbers serialise");
    build::redirect(call, policy.install.function(wrapper), &spec);
}

pub fn parse(spec: &str) -> Option<Redirect> {
    let (purpose, function, owner): (Purpose, u32, Option<u32>) = serde_json::from_str(spec).ok()?;
    Some(Redirect { purpose, function: function.into(), owner: owner.map(Oid::from) })
}
