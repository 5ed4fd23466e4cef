//! The list of settings, and the value that each would have if the session had changed nothing.

use super::guc::Level;
use super::{Local, catalog, compat, text};
use pgrx::pg_sys::{self, GucContext, GucSource, config_type};
use std::borrow::Cow;
use std::cell::RefCell;
use std::ffi::{CStr, CString};

/// A setting that the server or a library has defined. It is never freed.
#[derive(Clone, Copy, PartialEq)]
pub struct Setting(*mut pg_sys::config_generic);

/// The configuration's values, from before a role's settings and the connection's options replaced them.
static CONFIGURED: Local<RefCell<Vec<(Setting, String)>>> = Local::ref_cell(Vec::new());

/// The settings that need no privilege, and the names that the session has set although no library defines them yet.
pub fn open_to_all() -> (Vec<Setting>, Vec<String>) {
    // SAFETY: each entry is a setting. A placeholder may be freed, so only its name is kept.
    let all = unsafe { compat::all_settings() }.into_iter().map(Setting);
    let (placeholders, defined): (Vec<_>, Vec<_>) = all
        .filter(|setting| setting.fields().context == GucContext::PGC_USERSET)
        .partition(|setting| setting.fields().flags & pg_sys::GUC_CUSTOM_PLACEHOLDER as i32 != 0);
    let changed = placeholders.iter().filter(|setting| setting.is_changed());
    (defined, changed.map(|setting| setting.name().into_owned()).collect())
}

/// Remembers the present values as the configuration's. The first value of each setting stays.
pub fn remember_configured(names: impl Iterator<Item = &'static str>) {
    let mut configured = CONFIGURED.borrow_mut();
    for setting in names.filter_map(Setting::named) {
        if !setting.is_changed() && configured.iter().all(|&(known, _)| known != setting) {
            configured.push((setting, super::guc::get(setting.c_name())));
        }
    }
}

/// A number that grows whenever the session loads a library, which may define settings.
pub fn libraries_loaded() -> usize {
    // SAFETY: adds up the lengths of the names in the list of libraries.
    unsafe { pg_sys::EstimateLibraryStateSpace() }
}

impl Setting {
    pub fn named(name: &str) -> Option<Setting> {
        // SAFETY: the result is NULL or a setting.
        let found = Setting(unsafe { compat::find_setting(&CString::new(name).ok()?) });
        (!found.0.is_null() && found.fields().flags & pg_sys::GUC_CUSTOM_PLACEHOLDER as i32 == 0)
            .then_some(found)
    }

    fn fields(&self) -> &pg_sys::config_generic {
        // SAFETY: the handle is valid.
        unsafe { &*self.0 }
    }

    fn c_name(&self) -> &CStr {
        // SAFETY: a setting has a name.
        unsafe { CStr::from_ptr(self.fields().name) }
    }

    pub fn name(&self) -> Cow<'_, str> {
        self.c_name().to_string_lossy()
    }

    /// Whether its value comes from the role, the connection or the session. A role can alter its own settings.
    #[inline]
    pub fn is_changed(self) -> bool {
        self.fields().source > GucSource::PGC_S_DATABASE
    }

    /// Gives it the database's or the server's value until `level` closes.
    pub fn restore(self, level: Level) {
        if self.fields().reset_source <= GucSource::PGC_S_DATABASE {
            return level.reset(self.c_name());
        }
        let configured =
            CONFIGURED.borrow().iter().find(|&&(known, _)| known == self).map(|(_, value)| value.clone());
        level.set(self.c_name(), &configured.unwrap_or_else(|| self.built_in_value()));
        // This comes second because a value may be partial, as DateStyle's is when it gives only the order.
        if let Some(value) = catalog::database_setting(&self.name()) {
            level.set(self.c_name(), &value);
        }
    }

    pub(super) fn built_in_value(self) -> String {
        // SAFETY: each cast follows the setting's type.
        unsafe {
            match self.fields().vartype {
                config_type::PGC_BOOL => (*self.0.cast::<pg_sys::config_bool>()).boot_val.to_string(),
                config_type::PGC_INT => (*self.0.cast::<pg_sys::config_int>()).boot_val.to_string(),
                config_type::PGC_REAL => (*self.0.cast::<pg_sys::config_real>()).boot_val.to_string(),
                config_type::PGC_STRING => {
                    text::from_c((*self.0.cast::<pg_sys::config_string>()).boot_val).into_owned()
                }
                _ => {
                    let setting = self.0.cast::<pg_sys::config_enum>();
                    text::from_c(pg_sys::config_enum_lookup_by_value(setting, (*setting).boot_val))
                        .into_owned()
                }
            }
        }
    }
}
