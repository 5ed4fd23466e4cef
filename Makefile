# Each target installs what it needs first. PG=16 or PG_CONFIG=/path/to/pg_config chooses the server.
export PG PG_CONFIG

.PHONY: demo psql install package test test-clients test-package lint bench

demo:
	@scripts/demo

psql:
	@scripts/demo --prompt

install:
	@scripts/install

package:
	@scripts/package

test-package:
	@scripts/test-package

test: lint
	@scripts/test-inside
	@scripts/test-server

test-clients:
	@scripts/test-clients

lint:
	@scripts/lint

# ONLY=lookup,scan chooses parts; QUICK=1 runs them at a tiny size.
bench:
	@scripts/bench
