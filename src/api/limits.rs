//! What `agentmask.limits` tells an agent of its policy's settings.

use crate::guard::quota::{self, Unit};
use crate::policy::{Action, Agent};
use serde_json::{Map, Value, json};

pub fn in_force(agent: &Agent) -> Value {
    let settings = &agent.policy.settings;
    let mut rules = settings.rules.clone();
    rules.retain(|_, action| *action != Action::Off);
    let mut limits = json!({
        "timeout_ms": settings.timeout_ms,
        "idle_in_transaction_ms": settings.idle_in_transaction_ms,
        "work_mem_kb": settings.work_mem_kb,
        "temp_file_limit_kb": settings.temp_file_limit_kb,
        "max_rows": settings.max_rows,
        "on_max_rows": settings.max_rows.map(|_| settings.on_max_rows),
        "max_bytes": settings.max_bytes,
        "max_joins": settings.max_joins,
        "max_cost": settings.max_cost,
        "refuse_risk_at": settings.refuse_risk_at,
        "rules": (!rules.is_empty()).then_some(rules),
        "hidden_in_predicates": settings.hidden_in_predicates,
        "misleading": settings.misleading,
        "functions": settings.functions,
        "catalog": settings.catalog,
        "pinned_settings": (!settings.pinned_settings.is_empty()).then_some(&settings.pinned_settings),
    });
    if agent.policy.has_writes() {
        limits["writes"] = super::writes::allowed(&agent.policy);
        limits["max_changed_rows"] = settings.max_changed_rows.into();
    }
    let quotas = [
        (Unit::Queries, settings.max_queries_per_hour),
        (Unit::Rows, settings.max_rows_per_hour),
        (Unit::Bytes, settings.max_bytes_per_hour),
        (Unit::Searches, Some(settings.max_searches_per_hour)),
    ];
    let mut remaining = Map::new();
    for (unit, limit) in quotas {
        if let Some(limit) = limit {
            limits[unit.setting()] = limit.into();
            remaining.insert(unit.setting().into(), quota::remaining(agent, unit, limit).into());
        }
    }
    limits["remaining"] = remaining.into();
    limits.as_object_mut().expect("an object").retain(|_, value| !value.is_null());
    limits
}
