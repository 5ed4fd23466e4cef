//! The tests of constants and parameters, which are made at each execution.

use super::verdict::{Finding, Verdict};
use super::{bucket, email, json};
use crate::error::Result;
use crate::mask::{JsonPlace, TokenKind};
use crate::pg::boundary::check_for_interrupts;
use crate::pg::operand::Operand;
use crate::pg::parameters::Parameters;
use crate::pg::value::Value;
use serde::{Deserialize, Serialize};

#[derive(PartialEq, Serialize, Deserialize)]
pub struct Check {
    pub test: Test,
    pub operand: Operand,
    pub otherwise: Finding,
    /// A value that fails is no finding: it is searched for, and counts against the quota.
    pub is_counted: bool,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub enum Test {
    IsToken(TokenKind),
    /// The value, or with `next` the one after it, begins a bucket of the mask with this spec.
    IsEdge {
        spec: String,
        next: bool,
    },
    /// The value names the session's time zone.
    IsSessionZone,
    /// A LIKE pattern, or a regular expression, looks only at an address's domain.
    MatchesDomain {
        is_regex: bool,
    },
    /// The value is a key whose presence the mask keeps at this place.
    KeepsKey(JsonPlace),
    /// The same, and the mask keeps the key's value too.
    KeepsValue(JsonPlace),
    /// The value is a document, and the mask keeps each of its paths at this place.
    KeepsDocument(JsonPlace),
}

impl Test {
    fn passes(&self, value: Value) -> Result<bool> {
        Ok(match self {
            Test::IsToken(kind) => kind.could_be_token(value),
            Test::IsEdge { spec, next } => bucket::is_edge(spec, value, *next)?,
            Test::IsSessionZone => bucket::is_session_zone(value),
            Test::MatchesDomain { is_regex } => email::matches_domain(value, *is_regex),
            Test::KeepsKey(place) => json::keeps_key(place, value),
            Test::KeepsValue(place) => json::keeps_value(place, value),
            Test::KeepsDocument(place) => json::keeps_document(place, value),
        })
    }
}

impl Verdict {
    /// Adds the findings that depend on this execution's values. Returns how many real values it searches for.
    pub fn run_checks(&mut self, parameters: Parameters) -> Result<u64> {
        let mut searches = 0;
        for check in std::mem::take(&mut self.checks) {
            let mut failures = 0;
            for value in check.operand.values(parameters) {
                check_for_interrupts();
                failures += u64::from(!check.test.passes(value)?);
            }
            if check.is_counted {
                searches += failures;
            } else if failures > 0 {
                self.add(check.otherwise);
            }
        }
        Ok(searches)
    }
}
