//! Every way into the library: `_PG_init`, the hooks, and the symbols of the SQL functions.

mod hooks;

use crate::api::functions;
use crate::flow::calls;
use crate::pg::call::sql_functions;
use crate::pg::{boundary, process};

pgrx::pg_module_magic!();

#[pgrx::pg_guard]
pub extern "C-unwind" fn _PG_init() {
    boundary::quiet_passing_errors();
    // Without the preload the library still serves `status`, `doctor` and token indexes,
    // which need a fresh policy cache and nothing else.
    hooks::watch_catalogs();
    if process::is_preloading() {
        crate::audit::start();
        hooks::install();
    }
}

// The library runs against an earlier release's SQL until ALTER EXTENSION, so no symbol may go.
sql_functions! {
    agentmask_apply_mask => functions::apply_mask,
    agentmask_call => calls::redirected,
    agentmask_constant => functions::constant,
    agentmask_context => functions::context,
    agentmask_enforcing => functions::enforcing,
    agentmask_inbox_filled => functions::inbox_filled,
    agentmask_log_event => functions::log_event,
    agentmask_mask => functions::mask,
    agentmask_policy_changed => functions::policy_changed,
    agentmask_readable => functions::readable,
    agentmask_spool_admin => functions::spool_admin,
    agentmask_spool_export => functions::spool_export,
    agentmask_spool_flush => functions::spool_flush,
    agentmask_spool_import => functions::spool_import,
    agentmask_spool_rows => functions::spool_rows,
    agentmask_spool_status => functions::spool_status,
    agentmask_statistics_visible => functions::statistics_visible,
    agentmask_token_index_key => functions::token_index_key,
    agentmask_token_probe => functions::token_probe,
    agentmask_validate => functions::validate,
}
