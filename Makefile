# Each target installs what it needs first. PG=16 or PG_CONFIG=/path/to/pg_config chooses the server.
export PG PG_CONFIG

.PHONY: demo psql install portable package test test-long fuzz test-clients test-package lint bench

demo:
	@scripts/demo

psql:
	@scripts/demo --prompt

install:
	@scripts/install

portable:
	@scripts/portable

package:
	@scripts/package

test-package:
	@scripts/test-package

test: lint
	@scripts/test-inside
	@scripts/test-server

# The property tests on CASES generated databases each, from seed SEED on.
test-long:
	@PROPERTY_SEED=$(or $(SEED),1000) PROPERTY_CASES=$(or $(CASES),200) scripts/test-server property:: --skip sabotage --nocapture

# sqlsmith as an agent. STATEMENTS, SEED and TIMEOUT_MS change its defaults.
fuzz:
	@scripts/fuzz

test-clients:
	@scripts/test-clients

lint:
	@scripts/lint

# ONLY=lookup,scan chooses parts; QUICK=1 runs them at a tiny size.
bench:
	@scripts/bench
