//! Text between the server's encoding and Rust's.
//!
//! Names and statements only pass through us. In a database that is not UTF-8 each of their
//! bytes is held as the char of that number, which cannot fail, needs no catalog and keeps
//! ASCII as it is. Values that are hashed get a real conversion, `to_utf8`.

use pgrx::pg_sys::{self, pg_enc};
use std::borrow::Cow;
use std::ffi::{CStr, c_char, c_int};

const UTF8: c_int = pg_enc::PG_UTF8 as c_int;

unsafe extern "C" {
    safe fn GetDatabaseEncoding() -> c_int;
}

pub fn is_utf8() -> bool {
    GetDatabaseEncoding() == UTF8
}

pub fn from_server(bytes: &[u8]) -> Cow<'_, str> {
    if is_utf8() || bytes.is_ascii() {
        std::str::from_utf8(bytes).map_or_else(|_| String::from_utf8_lossy(bytes), Cow::Borrowed)
    } else {
        bytes.iter().copied().map(char::from).collect()
    }
}

/// # Safety
/// `string` is NULL or a C string that lives for `'a`.
pub unsafe fn bytes<'a>(string: *const c_char) -> &'a [u8] {
    // SAFETY: the caller's promise.
    if string.is_null() { b"" } else { unsafe { CStr::from_ptr(string) }.to_bytes() }
}

/// # Safety
/// As `bytes`.
pub unsafe fn from_c<'a>(string: *const c_char) -> Cow<'a, str> {
    // SAFETY: the caller's promise.
    from_server(unsafe { bytes(string) })
}

/// The string that a query was parsed from.
#[derive(Clone, Copy)]
pub struct SourceText(*const c_char);

impl SourceText {
    /// # Safety
    /// `string` is NULL or a C string that outlives the handle's use.
    pub unsafe fn new(string: *const c_char) -> SourceText {
        SourceText(string)
    }

    pub fn bytes(&self) -> &[u8] {
        // SAFETY: the handle is valid.
        unsafe { bytes(self.0) }
    }

    /// Whether it is `process::message_text`.
    pub fn is_clients_message(self) -> bool {
        // SAFETY: reads a global.
        !self.0.is_null() && self.0 == unsafe { pg_sys::debug_query_string }
    }
}

/// Valid text in the server's encoding. Whatever is not becomes `?`.
pub fn to_server(string: &str) -> Cow<'_, [u8]> {
    if (is_utf8() || string.is_ascii()) && !string.as_bytes().contains(&0) {
        return string.as_bytes().into();
    }
    if is_utf8() {
        return string.replace('\0', "?").into_bytes().into();
    }
    let mut bytes: Vec<u8> = string.chars().map(|c| u8::try_from(c).unwrap_or(b'?')).collect();
    let mut valid = 0;
    while valid < bytes.len() {
        let rest = &bytes[valid..];
        // SAFETY: reads `rest` and nothing else.
        valid += unsafe {
            pg_sys::pg_encoding_verifymbstr(GetDatabaseEncoding(), rest.as_ptr().cast(), rest.len() as c_int)
        } as usize;
        if let Some(byte) = bytes.get_mut(valid) {
            *byte = b'?';
        }
    }
    bytes.into()
}

/// A C string in the current memory context.
pub fn to_c(string: &str) -> *mut c_char {
    let bytes = to_server(string);
    // SAFETY: copies no more than the slice holds.
    unsafe {
        pg_sys::pnstrdup(if bytes.is_empty() { c"".as_ptr() } else { bytes.as_ptr().cast() }, bytes.len())
    }
}

/// Converts without raising an error, which would quote the offending bytes.
fn convert(bytes: &[u8], from: c_int, to: c_int) -> Option<Cow<'_, [u8]>> {
    if from == to || GetDatabaseEncoding() == pg_enc::PG_SQL_ASCII as c_int || bytes.is_ascii() {
        return Some(bytes.into());
    }
    const CHUNK: usize = 8192;
    let mut buffer = vec![0u8; CHUNK * 4 + 1];
    let mut converted = Vec::with_capacity(bytes.len());
    let mut rest = bytes;
    // SAFETY: a character grows at most fourfold, and the result ends in a NUL.
    unsafe {
        let function = pg_sys::FindDefaultConversionProc(from, to);
        while !rest.is_empty() && function != pg_sys::InvalidOid {
            let (source, length) = (rest.as_ptr().cast_mut(), rest.len().min(CHUNK) as c_int);
            let (target, room) = (buffer.as_mut_ptr(), buffer.len() as c_int);
            let used =
                pg_sys::pg_do_encoding_conversion_buf(function, from, to, source, length, target, room, true);
            if used == 0 {
                break;
            }
            converted.extend_from_slice(CStr::from_ptr(target.cast()).to_bytes());
            rest = &rest[used as usize..];
            super::boundary::check_for_interrupts();
        }
    }
    rest.is_empty().then_some(converted.into())
}

/// The same text in UTF-8, or its own bytes if it has no such form.
#[inline]
pub fn to_utf8(bytes: &[u8]) -> Cow<'_, [u8]> {
    if is_utf8() { bytes.into() } else { convert(bytes, GetDatabaseEncoding(), UTF8).unwrap_or(bytes.into()) }
}

fn ascii_only(bytes: &[u8]) -> String {
    bytes.iter().map(|&byte| if byte.is_ascii() { char::from(byte) } else { '?' }).collect()
}

#[inline]
pub fn from_utf8(bytes: &[u8]) -> Cow<'_, [u8]> {
    convert(bytes, UTF8, GetDatabaseEncoding()).unwrap_or_else(|| ascii_only(bytes).into_bytes().into())
}

/// Text that can be both stored and hashed.
pub struct Storable<'a> {
    pub server: Cow<'a, [u8]>,
    pub utf8: Cow<'a, str>,
}

impl<'a> Storable<'a> {
    pub fn new(string: &'a str) -> Storable<'a> {
        let server = to_server(string);
        if matches!(server, Cow::Borrowed(_)) {
            return Storable { server, utf8: string.into() };
        }
        match convert(&server, GetDatabaseEncoding(), UTF8).map(|utf8| String::from_utf8(utf8.into_owned())) {
            Some(Ok(utf8)) => Storable { server, utf8: utf8.into() },
            _ => {
                let ascii = ascii_only(&server);
                Storable { server: ascii.clone().into_bytes().into(), utf8: ascii.into() }
            }
        }
    }
}
