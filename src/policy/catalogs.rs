//! The fixed rules for system catalogs: readable, less what carries data or credentials.
//! `rewrite::catalogs` filters the rows of statistics and of pg_stat_activity.

use super::table_rule::Masks;
use crate::mask::Mask;

const BLANKED: [(&str, &str); 7] = [
    ("pg_attribute", "attmissingval"),
    ("pg_authid", "rolpassword"),
    ("pg_db_role_setting", "setconfig"),
    ("pg_foreign_data_wrapper", "fdwoptions"),
    ("pg_foreign_server", "srvoptions"),
    ("pg_subscription", "subconninfo"),
    ("pg_user_mapping", "umoptions"),
];

/// `None` refuses the catalog.
pub fn masks(name: &str, kind: u8) -> Option<Masks> {
    const TOAST: u8 = b't';
    let blanked = BLANKED.iter().filter(|(catalog, _)| *catalog == name);
    (kind != TOAST && name != "pg_largeobject")
        .then(|| blanked.map(|&(_, column)| (column.into(), Some(Mask::Null))).collect())
}
