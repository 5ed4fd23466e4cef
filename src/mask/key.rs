//! The secret key, and the keyed hashes made from it.

use super::Transform;
use crate::error::Result;
use crate::pg::boundary::check_for_interrupts;
use crate::pg::value::{Family, Value};
use hmac::{Hmac, KeyInit, Mac};
use rustc_hash::FxHashMap;
use sha2::Sha256;
use std::cell::RefCell;
use std::rc::Rc;

/// HMAC-SHA256 with the key, and whatever `then` added, already hashed in.
#[derive(Clone)]
pub struct Keyed(Hmac<Sha256>);

impl Keyed {
    pub fn then(&self, bytes: &[u8]) -> Keyed {
        Keyed(self.0.clone().chain_update(bytes))
    }

    #[inline]
    pub fn hash(&self, bytes: &[u8]) -> [u8; 32] {
        const BETWEEN_INTERRUPTS: usize = 1 << 20;
        let mut mac = self.0.clone();
        for chunk in bytes.chunks(BETWEEN_INTERRUPTS) {
            mac.update(chunk);
            if chunk.len() == BETWEEN_INTERRUPTS {
                check_for_interrupts();
            }
        }
        mac.finalize().into_bytes().into()
    }
}

/// It has no `Debug` and gives out no bytes, so the key cannot reach a message.
pub struct Key {
    keyed: Keyed,
    transforms: RefCell<FxHashMap<String, Rc<dyn Transform>>>,
}

impl Key {
    pub fn new(bytes: &[u8]) -> Key {
        Key {
            keyed: Keyed(Hmac::new_from_slice(bytes).expect("HMAC takes any key")),
            transforms: RefCell::default(),
        }
    }

    /// Hashes of `prefix || purpose || ...`. Purpose 0 makes tokens, 1 the permutation's key,
    /// 2 the entries of token indexes. A prefix has no such byte, so the three never meet.
    pub(super) fn for_purpose(&self, prefix: &str, purpose: u8) -> Keyed {
        self.keyed.then(prefix.as_bytes()).then(&[purpose])
    }

    /// The transform for a `Mask::Computed`, built once.
    pub fn transform(&self, spec: &str) -> Result<Rc<dyn Transform>> {
        const KEPT: usize = 1024;
        if let Some(transform) = self.transforms.borrow().get(spec) {
            return Ok(Rc::clone(transform));
        }
        let transform: Rc<dyn Transform> = super::build(spec, self)?.into();
        let mut transforms = self.transforms.borrow_mut();
        if transforms.len() == KEPT {
            transforms.clear();
        }
        transforms.insert(spec.into(), Rc::clone(&transform));
        Ok(transform)
    }

    /// What a token index holds for a token. Tokens that compare equal get the same entry.
    pub fn index_entry(&self, token: Value) -> i64 {
        let keyed = self.for_purpose("", 2);
        let hash = match token.family() {
            family if family.is_text() => keyed.hash(&token.comparable_text().to_ascii_lowercase()),
            family if family.is_integer() => keyed.hash(&token.int().to_be_bytes()),
            Family::Uuid | Family::Bytea => keyed.hash(token.bytes()),
            _ => return 0,
        };
        i64::from_be_bytes(*hash.first_chunk().expect("32 bytes"))
    }
}
