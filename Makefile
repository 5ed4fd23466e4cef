export PG PG_CONFIG

.PHONY: help demo psql install portable package test test-long fuzz test-clients test-package lint bench

help: ## This list
	@echo 'Each target installs what it needs first. PG=16 or PG_CONFIG=/path/to/pg_config chooses the server.'
	@echo
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  make %-13s %s\n", $$1, $$2 }' Makefile

demo: ## A tour on a throw-away server
	@scripts/demo

psql: ## The same server, with you at its prompt
	@scripts/demo --prompt

install: ## Builds the extension and installs it into your PostgreSQL
	@scripts/install

portable: ## Writes the portable edition's install and update scripts into dist/
	@scripts/portable

package: ## Writes a .deb and a tarball into dist/
	@scripts/package

test: lint ## Lint and all tests, on throw-away servers
	@scripts/test-inside
	@scripts/test-server

test-long: ## The property tests on CASES generated databases each, from seed SEED on
	@PROPERTY_SEED=$(or $(SEED),1000) PROPERTY_CASES=$(or $(CASES),200) scripts/test-server property:: --skip sabotage --nocapture

fuzz: ## sqlsmith as an agent; STATEMENTS, SEED and TIMEOUT_MS change its defaults
	@scripts/fuzz

test-clients: ## Real drivers, MCP servers and PgBouncer
	@scripts/test-clients

test-package: ## The README's example, from the tarball, the .deb and a clone
	@scripts/test-package

lint: ## rustfmt, clippy, shellcheck and the direction of imports
	@scripts/lint

bench: ## The benchmark; ONLY=lookup,scan chooses parts, and QUICK=1 runs them at a tiny size
	@scripts/bench
