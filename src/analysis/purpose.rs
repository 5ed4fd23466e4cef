//! Why a call must not run as it was written. `guard` finds the reason, and `rewrite` redirects the call.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Purpose {
    /// In a trusted view: the function sees real values.
    Trusted,
    /// In a row-security condition: the same, but the function gate stays up.
    RowSecurity,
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
