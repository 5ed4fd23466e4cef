//! agentmask: masks personal data from AI agents inside PostgreSQL, and audits what they run.
//!
//! A statement goes one way: `hooks` -> `flow` -> `policy`, `guard`, `rewrite`, `audit`.
//! Only `hooks` and `pg` hold `unsafe` code.
#![deny(unsafe_code)]

mod advise;
mod audit;
mod error;
mod flow;
mod functions;
mod guard;
#[allow(unsafe_code)]
mod hooks;
mod lexer;
mod mask;
#[allow(unsafe_code)]
mod pg;
mod policy;
mod rewrite;
#[cfg(any(test, feature = "pg_test"))]
#[allow(unsafe_code)]
mod tests;

#[allow(unsafe_code)]
mod entry {
    pgrx::pg_module_magic!();

    #[pgrx::pg_guard]
    pub extern "C-unwind" fn _PG_init() {
        crate::pg::boundary::quiet_passing_errors();
        // Without the preload the library still serves `status`, `doctor` and token indexes,
        // which need a fresh policy cache and nothing else.
        crate::hooks::watch_catalogs();
        if crate::pg::process::is_preloading() {
            crate::audit::start();
            crate::hooks::install();
        }
    }
}

/// The server that pgrx-tests starts.
#[cfg(test)]
pub mod pg_test {
    pub fn setup(_options: Vec<&str>) {}

    pub fn postgresql_conf_options() -> Vec<&'static str> {
        vec!["shared_preload_libraries = 'agentmask'"]
    }
}
