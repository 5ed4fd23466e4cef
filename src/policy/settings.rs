//! A policy's settings, with their defaults. `configure` has checked the stored values.

use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub timeout_ms: i32,
    pub idle_in_transaction_ms: i32,
    pub work_mem_kb: i32,
    pub temp_file_limit_kb: i32,
    pub max_rows: Option<u64>,
    pub on_max_rows: OnMaxRows,
    pub max_queries_per_hour: Option<u64>,
    pub max_rows_per_hour: Option<u64>,
    pub max_bytes: Option<u64>,
    pub max_bytes_per_hour: Option<u64>,
    pub max_searches_per_hour: u64,
    pub max_changed_rows: u64,
    pub max_joins: Option<usize>,
    pub max_cost: Option<f64>,
    pub refuse_risk_at: Option<RiskLevel>,
    pub rules: BTreeMap<String, Action>,
    pub custom_rules: Vec<String>,
    pub hidden_in_predicates: Predicates,
    pub misleading: Misleading,
    pub functions: Functions,
    pub pinned_settings: Vec<String>,
    pub identity_scope: IdentityScope,
    pub catalog: bool,
    pub listings: Listings,
    pub notices: bool,
    pub audit_literals: bool,
    pub audit_parameters: bool,
    pub audit_pings: bool,
    pub temp_tables: bool,
}

impl Default for Settings {
    fn default() -> Settings {
        Settings {
            timeout_ms: 30_000,
            idle_in_transaction_ms: 60_000,
            work_mem_kb: 64 << 10,
            temp_file_limit_kb: 1 << 20,
            max_rows: None,
            on_max_rows: OnMaxRows::Error,
            max_queries_per_hour: None,
            max_rows_per_hour: None,
            max_bytes: None,
            max_bytes_per_hour: None,
            max_searches_per_hour: 100,
            max_changed_rows: 100,
            max_joins: None,
            max_cost: None,
            refuse_risk_at: None,
            rules: BTreeMap::new(),
            custom_rules: Vec::new(),
            hidden_in_predicates: Predicates::Mask,
            misleading: Misleading::Warn,
            functions: Functions::Safe,
            pinned_settings: Vec::new(),
            identity_scope: IdentityScope::Session,
            catalog: true,
            listings: Listings::All,
            notices: true,
            audit_literals: true,
            audit_parameters: false,
            audit_pings: true,
            temp_tables: false,
        }
    }
}

impl Settings {
    pub fn action(&self, rule: &str) -> Action {
        self.rules.get(rule).copied().unwrap_or(Action::Off)
    }

    pub fn limits_bytes(&self) -> bool {
        self.max_bytes.is_some() || self.max_bytes_per_hour.is_some()
    }

    /// Whether any setting looks at a statement's shape or estimates.
    pub fn reviews_statements(&self) -> bool {
        self.max_joins.is_some()
            || self.refuse_risk_at.is_some()
            || !self.custom_rules.is_empty()
            || self.rules.values().any(|&action| action != Action::Off)
    }
}

#[derive(Deserialize, Serialize, Clone, Copy, PartialEq)]
#[serde(rename_all = "lowercase")]
pub enum OnMaxRows {
    Error,
    Truncate,
}

#[derive(Deserialize, Serialize, Clone, Copy, PartialEq, PartialOrd, Debug, Default)]
#[serde(rename_all = "lowercase")]
pub enum RiskLevel {
    #[default]
    Low,
    Medium,
    High,
    Critical,
}

#[derive(Deserialize, Clone, Copy, PartialEq)]
#[serde(rename_all = "lowercase")]
pub enum Listings {
    All,
    Policy,
}

#[derive(Deserialize, Serialize, Clone, Copy, PartialEq)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    Off,
    Warn,
    Refuse,
}

#[derive(Deserialize, Serialize, Clone, Copy, PartialEq, Hash)]
#[serde(rename_all = "lowercase")]
pub enum Predicates {
    Mask,
    Refuse,
}

/// How long the token in `agentmask.identity` may be set for.
#[derive(Deserialize, Serialize, Clone, Copy, PartialEq)]
#[serde(rename_all = "lowercase")]
pub enum IdentityScope {
    Session,
    Transaction,
}

/// What happens to a query that would pass off a fact about placeholders as a fact about the data.
#[derive(Deserialize, Serialize, Clone, Copy, PartialEq, Hash)]
#[serde(rename_all = "lowercase")]
pub enum Misleading {
    Allow,
    Warn,
    Refuse,
}

#[derive(Deserialize, Serialize, Clone, Copy, PartialEq, Hash)]
#[serde(rename_all = "lowercase")]
pub enum Functions {
    Safe,
    Allowlist,
}
