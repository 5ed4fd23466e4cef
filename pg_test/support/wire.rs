//! A connection that speaks the protocol by hand, for what no driver will do.

use super::Server;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

pub struct Wire(UnixStream);

impl Wire {
    pub fn login(server: &Server, role: &str) -> Wire {
        let mut wire = Wire(UnixStream::connect(server.home().join(".s.PGSQL.5432")).unwrap());
        wire.send("", format!("\0\x03\0\0user\0{role}\0database\0postgres\0\0").as_bytes());
        wire.replies();
        wire
    }

    pub fn send(&mut self, tag: &str, body: &[u8]) {
        self.0.write_all(&[tag.as_bytes(), &(body.len() as u32 + 4).to_be_bytes(), body].concat()).unwrap();
    }

    /// Parse, Bind and Execute, with no Sync.
    pub fn start(&mut self, sql: &str) {
        self.send("P", format!("\0{sql}\0\0\0").as_bytes());
        self.send("B", &[0; 8]);
        self.send("E", &[0; 5]);
    }

    /// Each message up to ReadyForQuery, as `tag:body`.
    pub fn replies(&mut self) -> String {
        let mut replies = String::new();
        loop {
            let mut header = [0; 5];
            self.0.read_exact(&mut header).unwrap();
            let mut body = vec![0; u32::from_be_bytes(header[1..].try_into().unwrap()) as usize - 4];
            self.0.read_exact(&mut body).unwrap();
            if header[0] == b'Z' {
                return replies;
            }
            replies += &format!("{}:{}\n", header[0] as char, String::from_utf8_lossy(&body));
        }
    }
}
