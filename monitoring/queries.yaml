# Queries for postgres_exporter's --extend.query-path. Its role needs pg_monitor and nothing else.

agentmask_health:
  query: |
    SELECT current_database() AS datname, (agentmask.health() = 'ok')::integer AS ok
  metrics:
    - datname: {usage: LABEL, description: The database}
    - ok: {usage: GAUGE, description: 1 if health() reports nothing}

agentmask_problem:
  query: |
    SELECT DISTINCT current_database() AS datname, code[1] AS code, 1 AS present
    FROM regexp_matches(agentmask.health(), '^([a-z_]+): ', 'gn') code
  metrics:
    - datname: {usage: LABEL, description: The database}
    - code: {usage: LABEL, description: The problem as health() names it}
    - present: {usage: GAUGE, description: 1 while health() reports the problem}

agentmask_agent:
  query: |
    SELECT current_database() AS datname, role, statements AS statements_total, refusals AS refusals_total,
           errors AS errors_total, rows AS rows_total, bytes AS bytes_total,
           coalesce(extract(epoch FROM last_used_at), 0)::float8 AS last_used_timestamp_seconds
    FROM agentmask.activity WHERE NOT pg_is_in_recovery()
  metrics:
    - datname: {usage: LABEL, description: The database}
    - role: {usage: LABEL, description: The role of the agent}
    - statements_total: {usage: COUNTER, description: Audited statements}
    - refusals_total: {usage: COUNTER, description: Statements that a rule or limit or privilege refused}
    - errors_total: {usage: COUNTER, description: Statements that failed otherwise or were interrupted}
    - rows_total: {usage: COUNTER, description: Rows sent}
    - bytes_total: {usage: COUNTER, description: Bytes of rows sent}
    - last_used_timestamp_seconds: {usage: GAUGE, description: When its latest statement began or 0}
