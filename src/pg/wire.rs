//! The messages that go to the client. Every row passes here, whether it comes from the executor, a
//! cursor's store or COPY, and so does every error and notice.

use super::message::Censor;
use super::report_text::Report;
use super::{Local, boundary};
use crate::error::Result;
use std::cell::Cell;
use std::ffi::{c_char, c_int, c_void};

type Put = unsafe extern "C-unwind" fn(kind: c_char, body: *const c_char, length: usize) -> c_int;

/// `PQcommMethods`, which the bindings lack. It is the same from 15 to 18.
#[repr(C)]
#[derive(Clone, Copy)]
struct Methods {
    before_put: [*const c_void; 4],
    put: Put,
    put_without_blocking: *const c_void,
}

unsafe extern "C" {
    static mut PqCommMethods: *const Methods;
}

const DATA_ROW: u8 = b'D';
const COPY_DATA: u8 = b'd';
const ERROR: u8 = b'E';
const NOTICE: u8 = b'N';

/// Decides what may leave.
#[derive(Clone, Copy)]
pub struct Limit {
    /// An error keeps a row of this length from being sent.
    pub admit_row: fn(length: usize) -> Result<()>,
    /// How much of an error's or notice's text may be sent. It must raise nothing.
    pub admit_text: fn(length: usize, is_error: bool) -> usize,
    pub censor: Censor,
}

static LIMIT: Local<Cell<Option<Limit>>> = Local::cell(None);

/// It holds in each process that calls `watch_rows`.
pub fn set_limit(limit: Limit) {
    LIMIT.set(Some(limit));
}

/// The method that ours stands in for, and whom to tell.
type Watch = (Put, fn(usize));
static WATCH: Local<Cell<Option<Watch>>> = Local::cell(None);

/// From now on, `sent` hears the length of each row that has gone to the client. Later calls change nothing.
pub fn watch_rows(sent: fn(usize)) {
    if WATCH.get().is_some() {
        return;
    }
    // SAFETY: the global always points to a complete table, and the copy is never freed.
    unsafe {
        let methods = *PqCommMethods;
        WATCH.set(Some((methods.put, sent)));
        PqCommMethods = Box::leak(Box::new(Methods { put, ..methods }));
    }
}

unsafe extern "C-unwind" fn put(kind: c_char, body: *const c_char, length: usize) -> c_int {
    let Some((next, sent)) = WATCH.get() else { return libc::EOF };
    // SAFETY: the arguments are Postgres's own, and this frame owns nothing.
    unsafe {
        let (body, length) = match (kind as u8, LIMIT.get()) {
            (DATA_ROW | COPY_DATA, Some(limit)) => {
                boundary::guard(|| (limit.admit_row)(length));
                (body, length)
            }
            (kind @ (ERROR | NOTICE), Some(limit)) => {
                let whole = std::slice::from_raw_parts(body.cast(), length);
                match boundary::guard(|| Ok(admitted_report(whole, kind == ERROR, limit))) {
                    Some(report) => (report.as_ptr().cast(), report.len()),
                    None => return 0,
                }
            }
            _ => (body, length),
        };
        let status = next(kind, body, length);
        if matches!(kind as u8, DATA_ROW | COPY_DATA) {
            boundary::guard(|| {
                sent(length);
                Ok(())
            });
        }
        status
    }
}

/// `None` drops the report. One that was changed lives in the current memory context, which is the report's own.
fn admitted_report(body: &[u8], is_error: bool, limit: Limit) -> Option<&[u8]> {
    let body = (limit.censor)(body).map_or(body, |censored| in_current_context(&censored));
    let report = Report::new(body);
    let length = report.text_length();
    match (limit.admit_text)(length, is_error) {
        room if room >= length => Some(body),
        0 => None,
        room => Some(in_current_context(&report.cut_to(room))),
    }
}

fn in_current_context<'a>(bytes: &[u8]) -> &'a [u8] {
    // SAFETY: palloc gives room for the copy, or raises an error.
    unsafe {
        let copy = pgrx::pg_sys::palloc(bytes.len()).cast::<u8>();
        copy.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
        std::slice::from_raw_parts(copy, bytes.len())
    }
}
