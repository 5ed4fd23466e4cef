//! Switches off one piece of the rewrite, to show that the property tests notice.
//! Only the tests' build has the feature; in any other, this is the constant `false`.

#[cfg(feature = "sabotage")]
pub fn without(piece: &str) -> bool {
    crate::pg::guc::get(c"agentmask_test.without") == piece
}

#[cfg(not(feature = "sabotage"))]
pub const fn without(_piece: &str) -> bool {
    false
}
