//! What every test needs: a server of its own, and sessions that speak in text.

mod server;
mod session;
mod wire;

pub use server::Server;
pub use session::{Failure, Session};
pub use wire::Wire;

use hmac::{Hmac, KeyInit, Mac};
use std::time::{Duration, Instant};

/// The top of the repository.
pub const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

/// The key that `Server::start` sets.
pub const KEY: &[u8] = b"0123456789abcdef0123456789abcdef";

/// The table that most tests use. `id` and `dept` are visible to `bot`.
pub const STAFF: &str = "
    CREATE TABLE staff (id int PRIMARY KEY, dept int, mail text UNIQUE, pay int);
    INSERT INTO staff VALUES (1, 1, 'ann@corp.test', 9100), (2, 1, 'bob@corp.test', 5200),
                             (3, 2, 'cy@corp.test', 7300), (4, NULL, NULL, NULL);
    CREATE TABLE secrets (id int, body text);
    INSERT INTO secrets VALUES (1, 'launch code');
    SELECT agentmask.allow_table('staff', '{id,dept}');";

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// A text token under `KEY`, from the documented formula.
pub fn token(prefix: &str, value: &str) -> String {
    let mut mac = Hmac::<sha2::Sha256>::new_from_slice(KEY).unwrap();
    mac.update(format!("{prefix}\0{value}").as_bytes());
    format!("{prefix}_{}", hex(&mac.finalize().into_bytes()[..8]))
}

/// Polls until something that another process does has happened.
#[track_caller]
pub fn eventually(what: &str, mut happened: impl FnMut() -> bool) {
    let start = Instant::now();
    while !happened() {
        assert!(start.elapsed() < Duration::from_secs(60), "never happened: {what}");
        std::thread::sleep(Duration::from_millis(25));
    }
}
