//! Every way into the library: `_PG_init`, the hooks, and the symbols of the SQL functions.

mod hooks;

use crate::api::{filters, functions, migrations, writes};
use crate::flow::{bytes, claims, redirected};
use crate::pg::call::{enter, sql_functions};
use crate::pg::forward::enter_and_forward;
use crate::pg::{boundary, process, wire};

pgrx::pg_module_magic!();

#[pgrx::pg_guard]
pub extern "C-unwind" fn _PG_init() {
    boundary::quiet_passing_errors();
    // Without the preload the library still serves `status`, `doctor` and token indexes,
    // which need a fresh policy cache and nothing else.
    hooks::watch_catalogs();
    if process::is_preloading() {
        crate::audit::start();
        claims::define_setting();
        wire::set_limit(bytes::LIMIT);
        hooks::install();
    }
}

// The library runs against an earlier release's SQL until ALTER EXTENSION, so no symbol may go.
sql_functions! {
    agentmask_apply_mask => enter(functions::apply_mask),
    agentmask_as_owner => enter(writes::as_owner),
    agentmask_call => enter_and_forward(redirected::before, redirected::after),
    agentmask_before_rename => enter(filters::before_rename),
    agentmask_claim => enter(filters::claim),
    agentmask_constant => enter(functions::constant),
    agentmask_context => enter(functions::context),
    agentmask_enforcing => enter(functions::enforcing),
    agentmask_filter_problem => enter(filters::filter_problem),
    agentmask_gate_after_alter => enter_and_forward(migrations::after_alter, migrations::finish),
    agentmask_gate_after_create => enter_and_forward(migrations::after_create, migrations::finish),
    agentmask_gate_after_drop => enter_and_forward(migrations::after_drop, migrations::finish),
    agentmask_gate_after_naming => enter_and_forward(migrations::after_naming, migrations::finish),
    agentmask_gate_before_alter => enter_and_forward(migrations::before_alter, migrations::finish),
    agentmask_is_filtered => enter(filters::is_filtered),
    agentmask_inbox_filled => enter(functions::inbox_filled),
    agentmask_limits => enter(functions::limits),
    agentmask_counts_filtered => enter(functions::counts_filtered),
    agentmask_listed => enter(functions::listed),
    agentmask_log_event => enter(functions::log_event),
    agentmask_mask => enter(functions::mask),
    agentmask_policy_changed => enter(functions::policy_changed),
    agentmask_read_condition => enter(filters::read_condition),
    agentmask_renamed_filters => enter(filters::renamed_filters),
    agentmask_readable => enter(functions::readable),
    agentmask_search => enter(functions::search),
    agentmask_spool_admin => enter(functions::spool_admin),
    agentmask_spool_export => enter(functions::spool_export),
    agentmask_spool_flush => enter(functions::spool_flush),
    agentmask_spool_import => enter(functions::spool_import),
    agentmask_spool_rows => enter(functions::spool_rows),
    agentmask_spool_status => enter(functions::spool_status),
    agentmask_statistics_visible => enter(functions::statistics_visible),
    agentmask_token_index_key => enter(functions::token_index_key),
    agentmask_token_probe => enter(functions::token_probe),
    agentmask_token_origin => enter(functions::token_origin),
    agentmask_tokenised_by_view => enter(writes::tokenised_by_view),
    agentmask_untoken => enter(functions::untoken),
    agentmask_validate => enter(functions::validate),
}
