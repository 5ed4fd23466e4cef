//! Calls that go through `agentmask._call`, which runs them under other conditions.

use crate::pg::expr::Expr;
use crate::pg::{Oid, build, catalog};
use crate::policy::Policy;

#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Purpose {
    /// In a row-security condition or a trusted view: the function sees real values.
    Trusted,
    /// An administrator's mask function: trusted, and silent about its input.
    Mask,
    /// `has_table_privilege` and its kin answer by the policy.
    TablePrivilege,
    ColumnPrivilege,
    /// `set_config` passes the gate that SET does.
    SetConfig,
    /// A sequence's value is as hidden as its column.
    SequenceValue,
    SequenceData,
}

const PURPOSES: [Purpose; 7] = {
    use Purpose::*;
    [Trusted, Mask, TablePrivilege, ColumnPrivilege, SetConfig, SequenceValue, SequenceData]
};

pub fn redirect(call: Expr, function: Oid, purpose: Purpose, policy: &Policy) {
    let info = catalog::function(function).expect("a function in a query exists");
    let wrapper = match info {
        catalog::Function { returns_set: true, .. } => "_call_set",
        catalog::Function { volatile: true, .. } => "_call_volatile",
        _ => "_call",
    };
    build::redirect(call, policy.install.function(wrapper), &format!("{purpose:?} {}", function.to_u32()));
}

pub fn parse(spec: &str) -> Option<(Purpose, Oid)> {
    let (name, function) = spec.split_once(' ')?;
    Some((
        PURPOSES.into_iter().find(|purpose| format!("{purpose:?}") == name)?,
        function.parse::<u32>().ok()?.into(),
    ))
}
