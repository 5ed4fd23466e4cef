-- One table's life in an application's migrations. Each line is a migration, and # is the table's number.
CREATE TABLE t# (id bigserial PRIMARY KEY, name varchar NOT NULL DEFAULT '', email varchar, body text, state integer, created_at timestamp NOT NULL, updated_at timestamp NOT NULL); CREATE INDEX ON t# (name); CREATE INDEX t#_state ON t# (state)
ALTER TABLE t# ADD account_id bigint; CREATE INDEX ON t# (account_id); ALTER TABLE t# ADD FOREIGN KEY (account_id) REFERENCES accounts
ALTER TABLE t# ADD locale varchar; ALTER TABLE t# ADD archived boolean NOT NULL DEFAULT false
ALTER TABLE t# ALTER state SET DEFAULT 0; ALTER TABLE t# ALTER state SET NOT NULL
DROP INDEX t#_state; CREATE UNIQUE INDEX ON t# (account_id, state)
ALTER TABLE t# ADD settings jsonb; ALTER TABLE t# DROP locale
ALTER TABLE t# RENAME body TO content; ALTER TABLE t# ALTER state TYPE bigint
