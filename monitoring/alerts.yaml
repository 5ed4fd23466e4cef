# Prometheus rules over the metrics of queries.yaml. docs/operations.md says what to do about each.

groups:
  - name: agentmask
    rules:
      - alert: AgentmaskNotEnforcing
        expr: agentmask_problem_present{code="library_not_loaded"}
        labels: {severity: critical}
        annotations: {summary: "Nothing is masked or audited in {{ $labels.datname }}"}
      - alert: AgentmaskAuditStopped
        expr: agentmask_problem_present{code=~"no_worker_slot|loader_stalled|spool_unwritable"}
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "Records do not reach the audit of {{ $labels.datname }}: {{ $labels.code }}"}
      - alert: AgentmaskAuditBacklog
        expr: agentmask_problem_present{code="audit_backlog"}
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "Audit records are piling up in {{ $labels.datname }}"}
      - alert: AgentmaskAuditDamaged
        expr: agentmask_problem_present{code="audit_damaged"}
        labels: {severity: critical}
        annotations: {summary: "Audit records of {{ $labels.datname }} may be missing"}
      - alert: AgentmaskViewsOutdated
        expr: agentmask_problem_present{code=~"restored|migration_open|stale_view"}
        for: 30m
        labels: {severity: warning}
        annotations: {summary: "Agents cannot read some tables of {{ $labels.datname }}: {{ $labels.code }}"}
      - alert: AgentmaskUnwatched
        expr: absent(agentmask_health_ok)
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "No exporter reports on agentmask"}
      - alert: AgentmaskManyRefusals
        expr: increase(agentmask_agent_refusals_total[10m]) > 50
        labels: {severity: warning}
        annotations: {summary: "Agent {{ $labels.role }} is refused again and again in {{ $labels.datname }}"}
      - alert: AgentmaskLargeReads
        expr: increase(agentmask_agent_bytes_total[1h]) > 1e9
        labels: {severity: warning}
        annotations: {summary: "Agent {{ $labels.role }} has read over 1 GB of {{ $labels.datname }} in an hour"}
