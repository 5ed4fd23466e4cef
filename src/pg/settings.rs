//! The list of settings, and the value that each would have if the session had changed nothing.

use super::guc::Level;
use super::{Local, catalog, compat, text};
use pgrx::pg_sys::{self, GucContext, GucSource, config_type};
use std::borrow::Cow;
use std::cell::RefCell;
use std::ffi::{CStr, CString};
use std::rc::Rc;

/// A setting that the server or a library has defined. It is never freed.
#[derive(Clone, Copy, PartialEq)]
pub struct Setting(*mut pg_sys::config_generic);

/// The configuration's values, from before a role's settings and the connection's options replaced them.
/// They are kept by name, because the library that defines one may be loaded later.
static CONFIGURED: Local<RefCell<Vec<(String, String)>>> = Local::ref_cell(Vec::new());
/// What `Setting::servers_values` has worked out. Like Postgres, we read the database's settings once in a session.
static SERVERS: Local<RefCell<Vec<(Setting, Values)>>> = Local::ref_cell(Vec::new());

type Values = Rc<[String]>;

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

/// Remembers the values that the configuration has given to settings that need no privilege.
pub fn remember_configured() {
    // SAFETY: each entry is a setting, and none is used after this function.
    let all = unsafe { compat::all_settings() }.into_iter().map(Setting);
    let configured = all.filter(|setting| {
        let fields = setting.fields();
        fields.context == GucContext::PGC_USERSET
            && fields.source != GucSource::PGC_S_DEFAULT
            && !setting.is_changed()
    });
    CONFIGURED.replace(
        configured.map(|setting| (setting.name().into_owned(), super::guc::get(setting.c_name()))).collect(),
    );
}

/// The configuration's value of a setting, or else the built-in one. Empty for a name that nothing defines.
pub fn configured_value(name: &str) -> String {
    let configured = CONFIGURED.borrow();
    match (configured.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)), Setting::named(name)) {
        (Some((_, value)), _) => value.clone(),
        (None, Some(setting)) if setting.is_changed() => setting.built_in_value(),
        (None, Some(setting)) => super::guc::get(setting.c_name()),
        (None, None) => String::new(),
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
        for value in self.servers_values().iter() {
            level.set(self.c_name(), value);
        }
    }

    /// The configuration's value and then the database's, which may be partial, as DateStyle's is when it gives
    /// only the order.
    fn servers_values(self) -> Values {
        if let Some((_, values)) = SERVERS.borrow().iter().find(|&&(known, _)| known == self) {
            return Rc::clone(values);
        }
        let name = self.name();
        let configured = CONFIGURED
            .borrow()
            .iter()
            .find(|(known, _)| known.eq_ignore_ascii_case(&name))
            .map(|(_, value)| value.clone());
        let configured = configured.unwrap_or_else(|| self.built_in_value());
        let values: Values = [configured].into_iter().chain(catalog::database_setting(&name)).collect();
        SERVERS.borrow_mut().push((self, Rc::clone(&values)));
        values
    }

    fn built_in_value(self) -> String {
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
