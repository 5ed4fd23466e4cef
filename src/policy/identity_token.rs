//! The signed token in `agentmask.identity`: a JWT under HS256. No message here quotes any of it.

use super::Claims;
use crate::error::{Error, Result};
use crate::pg::process::Timestamp;
use crate::pg::text;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use hmac::{Hmac, KeyInit, Mac};
use serde_json::Value;
use sha2::Sha256;

pub const LONGEST: usize = 8 << 10;
const SECONDS_BEFORE_2000: f64 = 946_684_800.0;

pub struct IdentityToken {
    pub claims: Claims,
    /// `nbf` and `exp`, in seconds since 1970.
    valid: (f64, f64),
}

pub fn refusal(problem: &str) -> Error {
    Error::refused(
        "identity",
        format!("the token in agentmask.identity {problem}"),
        "The application must set a valid one.",
    )
}

fn object(encoded: &[u8]) -> Option<Claims> {
    crate::json::parse_object(str::from_utf8(&URL_SAFE_NO_PAD.decode(encoded).ok()?).ok()?).ok()
}

/// Whether this is the first part of a JWT.
pub fn is_header(encoded: &[u8]) -> bool {
    encoded.len() <= LONGEST && object(encoded).is_some_and(|fields| fields.contains_key("alg"))
}

/// The claims as the rest of the library holds text. A character that became `?` could make two tenants one.
fn in_servers_encoding(claims: &Claims) -> Option<Claims> {
    let json = serde_json::to_string(claims).ok()?;
    let converted = text::from_utf8(json.as_bytes());
    let is_whole =
        text::to_utf8(&converted) == json.as_bytes() && !json.replace("\\\\", "").contains("\\u0000");
    is_whole.then(|| crate::json::parse_object(&text::from_server(&converted)).ok())?
}

impl IdentityToken {
    pub fn verify(token: &[u8], key: Option<&[u8]>) -> Result<IdentityToken> {
        if token.len() > LONGEST {
            return Err(refusal(&format!("is longer than {LONGEST} bytes")));
        }
        let key =
            key.ok_or_else(|| refusal("cannot be checked, because this agent's policy has no identity key"))?;
        let malformed = || refusal("is not a JWT");
        let [header, payload, signature] = token.split(|&byte| byte == b'.').collect::<Vec<_>>()[..] else {
            return Err(malformed());
        };
        let fields = object(header).ok_or_else(malformed)?;
        if fields.get("alg").and_then(Value::as_str) != Some("HS256") || fields.contains_key("crit") {
            return Err(refusal("is not signed with plain HS256"));
        }
        let mut mac = Hmac::<Sha256>::new_from_slice(key).expect("HMAC takes a key of any length");
        mac.update(&token[..header.len() + 1 + payload.len()]);
        if !URL_SAFE_NO_PAD.decode(signature).is_ok_and(|signature| mac.verify_slice(&signature).is_ok()) {
            return Err(refusal("has a wrong signature"));
        }

        let claims = object(payload).ok_or_else(malformed)?;
        let end = claims.get("exp").and_then(Value::as_f64).ok_or_else(|| refusal("has no numeric exp"))?;
        let start = claims.get("nbf").map_or(Some(f64::MIN), Value::as_f64).ok_or_else(malformed)?;
        let claims = in_servers_encoding(&claims)
            .ok_or_else(|| refusal("has a character that this database cannot hold"))?;
        Ok(IdentityToken { claims, valid: (start, end) })
    }

    pub fn check_time(&self, now: Timestamp) -> Result<()> {
        match now as f64 / 1e6 + SECONDS_BEFORE_2000 {
            now if now >= self.valid.1 => Err(refusal("has expired")),
            now if now < self.valid.0 => Err(refusal("is not valid yet")),
            _ => Ok(()),
        }
    }
}
