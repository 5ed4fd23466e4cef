//! Makes Postgres itself refuse to change a setting in this session, by whatever route.
//!
//! A locked setting counts as one that can be set only as a connection starts. `guc::set` still changes it.
//! Settings go by name here, because a library that defines one replaces its placeholder.

use super::compat;
use pgrx::pg_sys::GucContext;
use std::ffi::{CStr, CString};

fn is_changeable(context: GucContext::Type) -> bool {
    context == GucContext::PGC_USERSET || context == GucContext::PGC_SUSET
}

/// Whether a session can change it. Any may give a value to a name that nothing defines.
pub fn can_change(name: &CStr) -> bool {
    // SAFETY: the result is NULL or a setting.
    match unsafe { compat::find_setting(name).as_ref() } {
        Some(setting) => is_changeable(setting.context),
        None => name.to_bytes().contains(&b'.'),
    }
}

/// Dropping it unlocks the setting.
pub struct Lock {
    name: CString,
    context: GucContext::Type,
}

impl Lock {
    /// `None` if there is no such setting, or it cannot be changed anyway.
    pub fn take(name: &CStr) -> Option<Lock> {
        // SAFETY: the result is NULL or a setting.
        let setting =
            unsafe { compat::find_setting(name).as_mut() }.filter(|own| is_changeable(own.context))?;
        let context = std::mem::replace(&mut setting.context, GucContext::PGC_BACKEND);
        Some(Lock { name: name.into(), context })
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        // SAFETY: as above.
        let setting = unsafe { compat::find_setting(&self.name).as_mut() };
        if let Some(setting) = setting.filter(|setting| setting.context == GucContext::PGC_BACKEND) {
            setting.context = self.context;
        }
    }
}
