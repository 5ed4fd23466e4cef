//! Server settings.

use super::{Local, compat, text};
use pgrx::pg_sys::{self, GucAction, GucContext, GucSource};
use std::cell::RefCell;
use std::ffi::{CStr, CString};

/// Changes a setting's variable behind the settings machinery, until dropped.
pub enum Override {
    Bool(*mut bool, bool),
    Int(*mut i32, i32),
    Real(*mut f64, f64),
    Output(pg_sys::CommandDest::Type),
}

impl Override {
    pub fn read_only() -> Override {
        let flag = &raw mut pg_sys::XactReadOnly;
        // SAFETY: a global, written from the process's one thread.
        Override::Bool(flag, unsafe { flag.replace(true) })
    }

    /// Gives a flag the value back that this has replaced, for a while.
    pub fn lifted(&self) -> Option<Override> {
        let &Override::Bool(flag, old) = self else { return None };
        // SAFETY: as above.
        Some(Override::Bool(flag, unsafe { flag.replace(old) }))
    }

    pub fn plain_identifiers() -> Override {
        let flag = &raw mut pg_sys::quote_all_identifiers;
        // SAFETY: as above.
        Override::Bool(flag, unsafe { flag.replace(false) })
    }

    pub fn client_hears_warnings() -> Override {
        let level = &raw mut pg_sys::client_min_messages;
        // SAFETY: as above.
        Override::Int(level, unsafe { level.replace((*level).min(pg_sys::WARNING as i32)) })
    }

    /// A session's first temporary table fixes how much memory they may all take.
    pub fn temp_buffers_within(kilobytes: i32) -> Override {
        const FEWEST: i32 = 100;
        let (blocks, most) = (&raw mut pg_sys::num_temp_buffers, kilobytes / (pg_sys::BLCKSZ as i32 / 1024));
        // SAFETY: as above.
        Override::Int(blocks, unsafe { blocks.replace((*blocks).min(most.max(FEWEST))) })
    }

    pub fn no_memoize() -> Override {
        let flag = &raw mut pg_sys::enable_memoize;
        // SAFETY: as above.
        Override::Bool(flag, unsafe { flag.replace(false) })
    }

    pub fn client_hears_nothing() -> Override {
        // SAFETY: as above.
        Override::Output(unsafe {
            (&raw mut pg_sys::whereToSendOutput).replace(pg_sys::CommandDest::DestNone)
        })
    }

    /// Puts the planner's cost settings back to the server's, whatever the client has set.
    pub fn server_costs() -> Vec<Override> {
        const COSTS: [&CStr; 13] = [
            c"seq_page_cost",
            c"random_page_cost",
            c"cpu_tuple_cost",
            c"cpu_index_tuple_cost",
            c"cpu_operator_cost",
            c"parallel_tuple_cost",
            c"parallel_setup_cost",
            c"cursor_tuple_fraction",
            c"recursive_worktable_factor",
            c"effective_cache_size",
            c"max_parallel_workers_per_gather",
            c"min_parallel_table_scan_size",
            c"min_parallel_index_scan_size",
        ];
        static FOUND: Local<RefCell<Vec<*mut pg_sys::config_generic>>> = Local::ref_cell(Vec::new());
        // SAFETY: built-in settings exist in every version, never move, and are of the type they say.
        unsafe {
            if FOUND.borrow().is_empty() {
                FOUND.replace(COSTS.iter().map(|name| compat::find_setting(name)).collect());
            }
            let pin = |&setting: &*mut pg_sys::config_generic| {
                // A connection option or the role's own ALTER ROLE becomes the value that RESET returns to.
                let reset_is_servers = (*setting).reset_source <= GucSource::PGC_S_DATABASE;
                if (*setting).vartype == pg_sys::config_type::PGC_REAL {
                    let real = &*setting.cast::<pg_sys::config_real>();
                    let value = if reset_is_servers { real.reset_val } else { real.boot_val };
                    Override::Real(real.variable, real.variable.replace(value))
                } else {
                    let int = &*setting.cast::<pg_sys::config_int>();
                    let value = if reset_is_servers { int.reset_val } else { int.boot_val };
                    Override::Int(int.variable, int.variable.replace(value))
                }
            };
            FOUND.borrow().iter().map(pin).collect()
        }
    }
}

impl Drop for Override {
    fn drop(&mut self) {
        // SAFETY: each pointer is to a global.
        unsafe {
            match *self {
                Override::Bool(variable, old) => *variable = old,
                Override::Int(variable, old) => *variable = old,
                Override::Real(variable, old) => *variable = old,
                Override::Output(old) => pg_sys::whereToSendOutput = old,
            }
        }
    }
}

/// The integer settings that a policy bounds.
#[derive(Clone, Copy)]
pub enum Bounded {
    StatementTimeout,
    IdleTimeout,
    WorkMem,
    TempFileLimit,
}

impl Bounded {
    pub fn get(self) -> i32 {
        // SAFETY: reads globals.
        unsafe {
            match self {
                Bounded::StatementTimeout => pg_sys::StatementTimeout,
                Bounded::IdleTimeout => pg_sys::IdleInTransactionSessionTimeout,
                Bounded::WorkMem => pg_sys::work_mem,
                Bounded::TempFileLimit => pg_sys::temp_file_limit,
            }
        }
    }

    /// The value that means "no limit", if there is one.
    pub fn unlimited(self) -> i32 {
        if matches!(self, Bounded::StatementTimeout | Bounded::IdleTimeout) { 0 } else { -1 }
    }

    pub fn set(self, value: i32, lasting: Lasting) {
        let name = match self {
            Bounded::StatementTimeout => c"statement_timeout",
            Bounded::IdleTimeout => c"idle_in_transaction_session_timeout",
            Bounded::WorkMem => c"work_mem",
            Bounded::TempFileLimit => c"temp_file_limit",
        };
        // SAFETY: the setting exists, and its stack is NULL or valid.
        let pending = unsafe { (*compat::find_setting(name)).stack.as_ref() }.map(|change| change.state);
        // Lowering a SET LOCAL must not make it last.
        let is_local =
            matches!(pending, Some(pg_sys::GucStackState::GUC_LOCAL | pg_sys::GucStackState::GUC_SET_LOCAL));
        set(name, &value.to_string(), if is_local { Lasting::Transaction } else { lasting });
    }
}

pub fn hash_mem_multiplier() -> f64 {
    // SAFETY: reads a global.
    unsafe { pg_sys::hash_mem_multiplier }
}

/// Whether the client has asked for messages below NOTICE.
pub fn client_hears_debugging() -> bool {
    // SAFETY: reads a global.
    unsafe { pg_sys::client_min_messages < pg_sys::NOTICE as i32 }
}

/// Whether errors go to the server's log, and so past `emit_log_hook`.
pub fn logs_errors() -> bool {
    // SAFETY: reads a global.
    let level = unsafe { pg_sys::log_min_messages };
    level <= pg_sys::PGERROR as i32 && level != pg_sys::LOG as i32
}

#[derive(Clone, Copy)]
pub enum Lasting {
    Session,
    Transaction,
}

pub fn set(name: &CStr, value: &str, lasting: Lasting) {
    let action = match lasting {
        Lasting::Session => GucAction::GUC_ACTION_SET,
        Lasting::Transaction => GucAction::GUC_ACTION_LOCAL,
    };
    set_with(name, text::to_c(value), action);
}

/// A NULL value resets the setting.
fn set_with(name: &CStr, value: *const std::ffi::c_char, action: GucAction::Type) {
    // This context passes a `setting_lock` too.
    let (context, source) = (GucContext::PGC_SU_BACKEND, GucSource::PGC_S_SESSION);
    // SAFETY: callers pass NULL or a C string, which is copied.
    unsafe { pg_sys::set_config_option(name.as_ptr(), value, context, source, action, true, 0, false) };
}

/// Settings that last as a function's SET clauses do. After an error, the abort undoes them.
#[derive(Clone, Copy)]
#[must_use]
pub struct Level(i32);

impl Level {
    pub fn open(settings: &[(&CStr, &str)]) -> Level {
        // SAFETY: the level is closed below or by the abort.
        let level = Level(unsafe { pg_sys::NewGUCNestLevel() });
        for (name, value) in settings {
            level.set(name, value);
        }
        level
    }

    /// This level must be the innermost.
    pub fn set(self, name: &CStr, value: &str) {
        set_with(name, text::to_c(value), GucAction::GUC_ACTION_SAVE);
    }

    pub(super) fn reset(self, name: &CStr) {
        set_with(name, std::ptr::null(), GucAction::GUC_ACTION_SAVE);
    }

    pub fn close(self) {
        // SAFETY: closes a level that is open. Ours may have gone with the one around it, which
        // the number of a new one tells.
        unsafe { pg_sys::AtEOXact_GUC(true, pg_sys::NewGUCNestLevel().min(self.0)) }
    }
}

pub fn with<R>(settings: &[(&CStr, &str)], work: impl FnOnce() -> R) -> R {
    let level = Level::open(settings);
    let result = work();
    level.close();
    result
}

/// Whether changing a setting takes a privilege. Unknown names are for Postgres to judge.
pub fn is_privileged(name: &str) -> bool {
    let Ok(name) = CString::new(name) else { return true };
    // SAFETY: the result is NULL or a setting.
    unsafe { compat::find_setting(&name).as_ref() }
        .is_some_and(|setting| setting.context != GucContext::PGC_USERSET)
}

/// A string setting of ours that any user may set, if `check` agrees.
pub struct Checked {
    value: std::cell::Cell<*mut std::ffi::c_char>,
}

pub trait Check {
    fn check(value: &str) -> Result<(), String>;
}

impl Checked {
    pub const fn new() -> Local<Checked> {
        Local(Checked { value: std::cell::Cell::new(std::ptr::null_mut()) })
    }

    pub fn define<C: Check>(&'static self, name: &'static CStr, description: &'static CStr) {
        unsafe extern "C-unwind" fn hook<C: Check>(
            value: *mut *mut std::ffi::c_char,
            _extra: *mut *mut std::ffi::c_void,
            _source: GucSource::Type,
        ) -> bool {
            // SAFETY: Postgres passes a pointer to NULL or a C string; this frame owns nothing.
            unsafe {
                super::boundary::guard(|| {
                    let Err(problem) = C::check(&text::from_c(*value)) else { return Ok(true) };
                    pg_sys::GUC_check_errdetail_string = text::to_c(&format!("rule: {}", "bad_argument"));
                    pg_sys::GUC_check_errmsg_string = text::to_c(&problem);
                    pg_sys::GUC_check_errhint_string =
                        text::to_c("For example {\"conversation\": \"c-17\"}.");
                    Ok(false)
                })
            }
        }
        let (name, description, none) = (name.as_ptr(), description.as_ptr(), std::ptr::null());
        let (value, context) = (self.value.as_ptr(), GucContext::PGC_USERSET);
        // SAFETY: the strings and the variable are static.
        unsafe {
            pg_sys::DefineCustomStringVariable(
                name,
                description,
                none,
                value,
                c"".as_ptr(),
                context,
                0,
                Some(hook::<C>),
                None,
                None,
            );
        }
    }

    pub fn get(&self) -> String {
        // SAFETY: NULL, or a C string that Postgres keeps until the setting changes.
        unsafe { text::from_c(self.value.get()) }.into_owned()
    }
}

/// Empty if there is no such setting.
pub fn get(name: &CStr) -> String {
    // SAFETY: returns NULL or a C string.
    unsafe { text::from_c(pg_sys::GetConfigOption(name.as_ptr(), true, false)) }.into_owned()
}
