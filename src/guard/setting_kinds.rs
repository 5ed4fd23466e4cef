//! What each setting that needs no privilege can do to code that runs on real values.
//!
//! A setting that is in none of these lists, from a new server version or from an extension, is treated
//! as one that steers. A test fails until a new built-in one has been given its place here.

/// These decide how a function's text is read. PL/pgSQL keeps what it has read for the whole session,
/// so they are pinned in every function that an agent calls, trusted or not.
pub const COMPILING: &[&str] = &[
    "backslash_quote",
    "escape_string_warning",
    "plpgsql.extra_errors",
    "plpgsql.extra_warnings",
    "plpgsql.print_strict_params",
    "standard_conforming_strings",
];

/// These change what an expression gives, which errors it raises, or what the client hears of it.
#[allow(dead_code, reason = "what no other list holds is pinned, so only the tests need this one")]
pub const STEERING: &[&str] = &[
    "array_nulls",
    "bytea_output",
    "DateStyle",
    "debug_print_parse",
    "debug_print_plan",
    "debug_print_rewritten",
    "default_text_search_config",
    "exit_on_error",
    "extra_float_digits",
    "gin_fuzzy_search_limit",
    "IntervalStyle",
    "lc_monetary",
    "lc_numeric",
    "lc_time",
    "plpgsql.check_asserts",
    "quote_all_identifiers",
    "restrict_nonsystem_relation_kind",
    "row_security",
    "TimeZone",
    "timezone_abbreviations",
    "transform_null_equals",
    "xmlbinary",
    "xmloption",
];

/// These steer too, but `flow::pinning` gives each a value of its own rather than the server's.
pub const PINNED_APART: &[&str] = &["client_min_messages", "search_path"];

/// These choose among plans that give the same rows.
const PLANNING: &str = "
    constraint_exclusion cpu_index_tuple_cost cpu_operator_cost cpu_tuple_cost cursor_tuple_fraction
    debug_parallel_query effective_cache_size enable_async_append enable_bitmapscan enable_distinct_reordering
    enable_gathermerge enable_group_by_reordering enable_hashagg enable_hashjoin enable_incremental_sort
    enable_indexonlyscan enable_indexscan enable_material enable_memoize enable_mergejoin enable_nestloop
    enable_parallel_append enable_parallel_hash enable_partition_pruning enable_partitionwise_aggregate
    enable_partitionwise_join enable_presorted_aggregate enable_self_join_elimination enable_seqscan enable_sort
    enable_tidscan force_parallel_mode from_collapse_limit geqo geqo_effort geqo_generations geqo_pool_size geqo_seed
    geqo_selection_bias geqo_threshold jit jit_above_cost jit_expressions jit_inline_above_cost
    jit_optimize_above_cost jit_tuple_deforming join_collapse_limit max_parallel_workers
    max_parallel_workers_per_gather min_parallel_index_scan_size min_parallel_table_scan_size
    parallel_leader_participation parallel_setup_cost parallel_tuple_cost plan_cache_mode random_page_cost
    recursive_worktable_factor seq_page_cost synchronize_seqscans";

/// These bound time, memory and I/O, and can at most end a statement.
const RESOURCES: &str = "
    backend_flush_after effective_io_concurrency hash_mem_multiplier idle_in_transaction_session_timeout
    idle_session_timeout io_combine_limit lock_timeout statement_timeout temp_buffers temp_tablespaces
    transaction_timeout work_mem";

/// These matter only to statements that an agent cannot run, inside trusted code either.
const WRITING: &str = "
    check_function_bodies commit_siblings createrole_self_grant debug_logical_replication_streaming
    default_statistics_target default_table_access_method default_tablespace default_toast_compression
    file_copy_method gin_pending_list_limit icu_validation_level logical_decoding_work_mem
    maintenance_io_concurrency maintenance_work_mem max_parallel_maintenance_workers md5_password_warnings
    password_encryption scram_iterations synchronous_commit vacuum_buffer_usage_limit vacuum_cost_delay
    vacuum_cost_limit vacuum_cost_page_dirty vacuum_cost_page_hit vacuum_cost_page_miss vacuum_failsafe_age
    vacuum_freeze_min_age vacuum_freeze_table_age vacuum_max_eager_freeze_failure_rate
    vacuum_multixact_failsafe_age vacuum_multixact_freeze_min_age vacuum_multixact_freeze_table_age vacuum_truncate
    wal_sender_timeout wal_skip_threshold";

/// These belong to the connection or the transaction, and reach code only if it asks for them by name.
/// The tracing ones write at a level that trusted code does not send to the client.
const SESSION: &str = "
    agentmask.context agentmask.identity application_name client_connection_check_interval client_encoding
    debug_pretty_print
    default_transaction_deferrable default_transaction_isolation default_transaction_read_only
    local_preload_libraries log_parameter_max_length_on_error role seed session_authorization
    stats_fetch_consistency tcp_keepalives_count tcp_keepalives_idle tcp_keepalives_interval tcp_user_timeout
    trace_notify trace_sort transaction_deferrable transaction_isolation transaction_read_only";

pub fn is_harmless(name: &str) -> bool {
    [PLANNING, RESOURCES, WRITING, SESSION]
        .iter()
        .flat_map(|list| list.split_ascii_whitespace())
        .any(|known| known == name)
}
