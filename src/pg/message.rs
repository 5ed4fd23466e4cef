//! Errors, warnings and notices, going out and passing by.

use super::text;
use crate::error::{Error, with_advice};
use pgrx::pg_sys::{self, ErrorData, ffi::pg_guard_ffi_boundary};
use std::ffi::{CStr, c_char, c_int};
use std::ptr::null_mut;

/// The source file that our errors name. SQL's RAISE can imitate everything else about them.
pub(super) const ORIGIN: &CStr = c"agentmask";

#[repr(C)]
struct Protocol {
    others: [usize; 4],
    put_message: unsafe extern "C-unwind" fn(c_char, *const u8, usize) -> c_int,
}

unsafe extern "C-unwind" {
    static PqCommMethods: *const Protocol;
    fn errstart(level: c_int, domain: *const c_char) -> bool;
    fn errfinish(file: *const c_char, line: c_int, function: *const c_char);
    fn errcode(code: c_int) -> c_int;
    pub(super) fn errmsg_internal(format: *const c_char, ...) -> c_int;
    pub(super) fn errdetail_internal(format: *const c_char, ...) -> c_int;
    pub(super) fn errhint(format: *const c_char, ...) -> c_int;
}

fn pack(sqlstate: &str) -> c_int {
    sqlstate.bytes().rev().fold(0, |code, byte| code << 6 | c_int::from(byte - b'0'))
}

pub fn sqlstate(code: c_int) -> String {
    (0..5).map(|i| char::from((code >> (6 * i)) as u8 % 64 + b'0')).collect()
}

pub fn rule_in<'a>(file: &str, detail: &'a str) -> Option<&'a str> {
    (file.as_bytes() == ORIGIN.to_bytes()).then(|| detail.strip_prefix("rule: "))?
}

/// An `Error` in Postgres's memory.
#[derive(Clone, Copy)]
pub struct Raw {
    code: c_int,
    message: *mut c_char,
    detail: *mut c_char,
    hint: *mut c_char,
}

impl Raw {
    pub fn new(error: &Error) -> Raw {
        Raw {
            code: pack(error.code),
            message: text::to_c(&error.full_message()),
            detail: text::to_c(&format!("rule: {}", error.rule)),
            hint: text::to_c(&error.hint),
        }
    }

    unsafe fn report(self, level: u32) {
        // SAFETY: the expansion of ereport, with every string passed as an argument.
        unsafe {
            if errstart(level as c_int, std::ptr::null()) {
                errcode(self.code);
                errmsg_internal(c"%s".as_ptr(), self.message);
                errdetail_internal(c"%s".as_ptr(), self.detail);
                errhint(c"%s".as_ptr(), self.hint);
                errfinish(ORIGIN.as_ptr(), 0, std::ptr::null());
            }
        }
    }

    /// # Safety
    /// See `boundary::guard`.
    pub unsafe fn raise(self) -> ! {
        // SAFETY: the caller's promise.
        unsafe { self.report(pg_sys::PGERROR) };
        unreachable!("an ERROR does not return")
    }
}

/// Sends a WARNING that the client cannot have silenced.
pub fn warn(error: &Error) {
    let raw = Raw { code: pack("01000"), ..Raw::new(error) };
    let _heard = super::guc::Override::client_hears_warnings();
    // SAFETY: the closure owns nothing.
    unsafe { pg_guard_ffi_boundary(|| raw.report(pg_sys::WARNING)) }
}

/// Queues a NOTICE with the result. ereport would flush it, which costs a short query a
/// system call and its client a wake-up.
pub fn notice(message: &str) {
    // SAFETY: the buffer outlives the call, which copies it.
    unsafe {
        if pg_sys::client_min_messages > pg_sys::NOTICE as c_int
            || pg_sys::whereToSendOutput != pg_sys::CommandDest::DestRemote
        {
            return;
        }
        let mut fields = Vec::with_capacity(message.len() + 48);
        fields.extend_from_slice(b"SNOTICE\0VNOTICE\0C00000\0Fagentmask\0M");
        if message.is_ascii() {
            fields.extend_from_slice(message.as_bytes());
        } else {
            let native = text::to_c(message);
            let sent = pg_sys::pg_server_to_client(native, CStr::from_ptr(native).count_bytes() as c_int);
            fields.extend_from_slice(CStr::from_ptr(sent).to_bytes());
        }
        fields.extend_from_slice(b"\0\0");
        pg_guard_ffi_boundary(|| {
            ((*PqCommMethods).put_message)(b'N' as c_char, fields.as_ptr(), fields.len())
        });
    }
}

/// Writes a WARNING to the server's log.
pub fn log(message: &str) {
    pgrx::warning!("agentmask: {message}");
}

/// Gives a shorter text to use instead, if one is needed. It must raise nothing.
pub type Censor = fn(&[u8]) -> Option<Vec<u8>>;

/// Censors an error, warning or notice that is on its way to the log.
///
/// # Safety
/// `data` is the argument of `emit_log_hook`.
pub unsafe fn censor_logged(data: *mut ErrorData, censor: Censor) {
    // SAFETY: the caller's promise. Each field is NULL or a C string of the report's own, which only gets shorter.
    unsafe {
        let data = &*data;
        if data.elevel < pg_sys::INFO as c_int {
            return;
        }
        for field in [data.message, data.detail, data.detail_log, data.hint, data.context, data.internalquery]
        {
            if let Some(censored) = censor(text::bytes(field)) {
                assert!(censored.len() <= text::bytes(field).len());
                field.copy_from_nonoverlapping(censored.as_ptr().cast(), censored.len());
                field.add(censored.len()).write(0);
            }
        }
    }
}

/// An error on its way to the client and the log.
pub struct EmittedError(*mut ErrorData);

impl EmittedError {
    /// `None` for anything milder than an error.
    ///
    /// # Safety
    /// `data` is the argument of `emit_log_hook`.
    pub unsafe fn new(data: *mut ErrorData) -> Option<EmittedError> {
        // SAFETY: the caller's promise.
        (unsafe { (*data).elevel } >= pg_sys::PGERROR as c_int).then_some(EmittedError(data))
    }

    fn data(&self) -> &ErrorData {
        // SAFETY: the handle is valid.
        unsafe { &*self.0 }
    }

    pub fn ends_session(&self) -> bool {
        self.data().elevel >= pg_sys::FATAL as c_int
    }

    pub fn sqlstate(&self) -> String {
        sqlstate(self.data().sqlerrcode)
    }

    pub fn position(&self) -> Option<usize> {
        usize::try_from(self.data().cursorpos).ok().filter(|&position| position > 0)
    }

    pub fn message(&self) -> String {
        // SAFETY: NULL or a C string.
        unsafe { text::from_c(self.data().message) }.into_owned()
    }

    /// Keeps the statement's text out of the server's log.
    pub fn hide_statement(&mut self) {
        // SAFETY: the handle is valid.
        unsafe { (*self.0).hide_stmt = true }
    }

    /// The rule, if the error is ours.
    pub fn rule(&self) -> Option<String> {
        // SAFETY: both are NULL or C strings.
        let (file, detail) =
            unsafe { (text::from_c(self.data().filename), text::from_c(self.data().detail)) };
        rule_in(&file, &detail).map(String::from)
    }

    /// Whether this file of Postgres's source raised it.
    pub fn comes_from(&self, file: &str) -> bool {
        // SAFETY: NULL or a C string.
        unsafe { text::bytes(self.data().filename) == file.as_bytes() }
    }

    /// Gives one of Postgres's errors a rule and advice.
    pub fn advise(&mut self, rule: &str, hint: &str) {
        // SAFETY: as for `explain`. The message is NULL or a C string.
        let (message, data) = unsafe { (with_advice(&text::from_c((*self.0).message), hint), &mut *self.0) };
        data.message = text::to_c(&message);
        (data.detail, data.hint) = (text::to_c(&format!("rule: {rule}")), text::to_c(hint));
        data.filename = ORIGIN.as_ptr();
    }

    /// What its main message was made from, before translation.
    pub fn format(&self) -> String {
        // SAFETY: NULL or a C string.
        unsafe { text::from_c(self.data().message_id) }.into_owned()
    }

    pub fn drop_context(&mut self) {
        // SAFETY: the handle is valid. The strings go with the error's memory.
        let data = unsafe { &mut *self.0 };
        (data.context, data.internalquery, data.internalpos) = (null_mut(), null_mut(), 0);
    }

    /// Leaves the client no text but the main message. The server's log gets the rest as its DETAIL.
    pub fn keep_only_message(&mut self) {
        // SAFETY: as for `explain`. The fields are NULL or C strings.
        let data = unsafe { &mut *self.0 };
        let parts = [data.message, data.detail, data.detail_log, data.hint, data.context];
        // SAFETY: as above.
        let parts =
            parts.into_iter().filter(|part| !part.is_null()).map(|part| unsafe { text::from_c(part) });
        data.detail_log = text::to_c(&parts.collect::<Vec<_>>().join("\n"));
        (data.detail, data.hint) = (null_mut(), null_mut());
        // RAISE can put anything into the fields for names.
        if self.format() == "%s" {
            (data.schema_name, data.table_name, data.column_name) = (null_mut(), null_mut(), null_mut());
            (data.datatype_name, data.constraint_name) = (null_mut(), null_mut());
        }
        self.drop_context();
    }

    /// As `explain`, but it keeps its SQLSTATE.
    pub fn reword(&mut self, error: &Error) {
        let code = self.data().sqlerrcode;
        self.explain(error);
        // SAFETY: the handle is valid.
        unsafe { (*self.0).sqlerrcode = code }
    }

    /// Gives an error that Postgres raised for one of our limits that limit's words.
    pub fn explain(&mut self, error: &Error) {
        let raw = Raw::new(error);
        // SAFETY: the handle is valid. The hook runs in the error's own memory context, so the
        // new strings live as long as the old ones.
        let data = unsafe { &mut *self.0 };
        (data.message, data.detail, data.hint) = (raw.message, raw.detail, raw.hint);
        data.sqlerrcode = raw.code;
        data.filename = ORIGIN.as_ptr();
    }
}
