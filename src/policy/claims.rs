//! The claims that a policy gives a role, and its key for those that a token brings.

use super::{Install, Policy};
use crate::pg::scan::{Key, scan};
use crate::pg::{Oid, catalog};
use serde_json::{Map, Value};

pub type Claims = Map<String, Value>;

impl Policy {
    /// A role's own claims, over those of the roles that it inherits from. Where those disagree, the claim is null.
    pub(super) fn claims_of(&self, role: Oid) -> Claims {
        let (source, mut stored) = (self.install.role_claim, Vec::new());
        scan(source.oid, Some(source.index), &[Key::Text(1, &self.name)], |row| {
            if catalog::inherits(role, row.oid(2)) {
                stored.push((row.oid(2), row.json(3).unwrap_or_default()));
            }
        });
        let (mut own, mut merged) = (Claims::new(), Claims::new());
        for (holder, json) in stored {
            let claims = crate::json::parse_object(&json).expect("set_claims has checked them");
            if holder == role {
                own = claims;
                continue;
            }
            for (name, value) in claims {
                let agrees = merged.get(&name).is_none_or(|known| *known == value);
                merged.insert(name, if agrees { value } else { Value::Null });
            }
        }
        merged.extend(own);
        merged
    }
}

pub(super) fn identity_key(install: &Install, policy: &str) -> Option<Vec<u8>> {
    let (source, mut key) = (install.identity_key, None);
    scan(source.oid, Some(source.index), &[Key::Text(1, policy)], |row| key = row.bytes(2).map(Vec::from));
    key
}
