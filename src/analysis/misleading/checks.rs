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
    pub operands: Vec<Operand>,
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
    MatchesDomain(email::Pattern),
    /// The value is a key whose presence the mask keeps at this place.
    KeepsKey(JsonPlace),
    /// The same, and the mask keeps the key's value too.
    KeepsValue(JsonPlace),
    /// The values are the steps of a path from this place, and the mask keeps what is at its end.
    KeepsPath(JsonPlace),
    /// The value is a document, and the mask keeps each of its paths at this place.
    KeepsDocument(JsonPlace),
}

impl Test {
    /// How many of one operand's values fail.
    fn failures(&self, values: &[Value]) -> Result<u64> {
        if let Test::KeepsPath(place) = self {
            return Ok(u64::from(!values.is_empty() && !json::keeps_path(place, values)));
        }
        let mut failures = 0;
        for &value in values {
            check_for_interrupts();
            failures += u64::from(!self.passes(value)?);
        }
        Ok(failures)
    }

    fn passes(&self, value: Value) -> Result<bool> {
        Ok(match self {
            Test::IsToken(kind) => kind.could_be_token(value),
            Test::IsEdge { spec, next } => bucket::is_edge(spec, value, *next)?,
            Test::IsSessionZone => bucket::is_session_zone(value),
            Test::MatchesDomain(kind) => email::matches_domain(value, *kind),
            Test::KeepsKey(place) => json::keeps_key(place, value),
            Test::KeepsValue(place) => json::keeps_value(place, value),
            Test::KeepsPath(place) => json::keeps_path(place, &[value]),
            Test::KeepsDocument(place) => json::keeps_document(place, value),
        })
    }
}

impl Verdict {
    /// Adds the findings that depend on this execution's values. Returns how many real values it searches for.
    pub fn run_checks(&mut self, parameters: Parameters) -> Result<u64> {
        let mut searches = 0;
        for check in std::mem::take(&mut self.checks) {
            for operand in &check.operands {
                check_for_interrupts();
                if check.is_counted {
                    // What cannot be counted must not be searched for, so an error here ends the query.
                    searches += check.test.failures(&operand.values(parameters))?;
                    continue;
                }
                let failures = operand.try_values(parameters, |values| check.test.failures(values));
                if failures.unwrap_or(Ok(0))? > 0 {
                    self.add(check.otherwise);
                    break;
                }
            }
        }
        Ok(searches)
    }
}
