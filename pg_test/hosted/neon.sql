-- An imitation of Neon, after its manual's page on roles. `customer` stands for the role that comes with a project.
CREATE ROLE neon_superuser CREATEDB CREATEROLE REPLICATION BYPASSRLS IN ROLE pg_read_all_data, pg_write_all_data, pg_monitor;
CREATE ROLE customer LOGIN CREATEDB CREATEROLE REPLICATION BYPASSRLS IN ROLE neon_superuser;
ALTER DATABASE postgres OWNER TO customer;
ALTER DEFAULT PRIVILEGES IN SCHEMA public GRANT ALL ON TABLES TO neon_superuser WITH GRANT OPTION;

CREATE EXTENSION citext;
