//! Makes Postgres itself refuse to change a setting in this session, by whatever route.
//!
//! A locked setting counts as one that can be set only as a connection starts. `guc::set` still changes it.
//! Settings go by name here, because a library that defines one replaces its placeholder.

use super::settings::Setting;
use super::{Local, compat, guc, text};
use pgrx::pg_sys::{GucContext, GucSource};
use std::cell::RefCell;
use std::ffi::{CStr, CString};

/// The values that the server's configuration gives, from before the connection's options replaced them.
static SERVERS: Local<RefCell<Vec<(CString, String)>>> = Local::ref_cell(Vec::new());

fn is_changeable(context: GucContext::Type) -> bool {
    context == GucContext::PGC_USERSET || context == GucContext::PGC_SUSET
}

/// Runs as a session starts.
pub fn remember_servers_values() {
    let configured = GucSource::PGC_S_DEFAULT + 1..=GucSource::PGC_S_ARGV;
    // SAFETY: each entry is a setting, and has a name.
    let names = unsafe {
        compat::all_settings()
            .into_iter()
            .filter(|&setting| is_changeable((*setting).context) && configured.contains(&(*setting).source))
            .map(|setting| CString::from(CStr::from_ptr((*setting).name)))
    };
    SERVERS.replace(names.map(|name| (name.clone(), guc::get(&name))).collect());
}

/// The configuration's value, or else the built-in one. Empty for a name that nothing defines.
pub fn servers_value(name: &CStr) -> String {
    let is_it = |known: &CString| known.as_bytes().eq_ignore_ascii_case(name.to_bytes());
    let configured = SERVERS.borrow().iter().find(|(known, _)| is_it(known)).map(|(_, value)| value.clone());
    let built_in = || Some(Setting::named(&text::from_server(name.to_bytes()))?.built_in_value());
    configured.or_else(built_in).unwrap_or_default()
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
