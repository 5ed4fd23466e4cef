-- An imitation of a Supabase project, after the role and grant set-up in the repository supabase/postgres.
-- `customer` stands for its role postgres.
CREATE ROLE customer LOGIN CREATEDB CREATEROLE REPLICATION BYPASSRLS IN ROLE pg_read_all_data, pg_monitor, pg_signal_backend;
ALTER DATABASE postgres OWNER TO customer;

-- The web API logs in as authenticator, and takes one of these roles for each request.
CREATE ROLE anon;
CREATE ROLE authenticated;
CREATE ROLE service_role BYPASSRLS;
CREATE ROLE authenticator LOGIN NOINHERIT IN ROLE anon, authenticated, service_role;
GRANT anon, authenticated, service_role TO customer WITH ADMIN OPTION;
ALTER DEFAULT PRIVILEGES FOR ROLE customer IN SCHEMA public GRANT ALL ON TABLES TO anon, authenticated, service_role;
ALTER DEFAULT PRIVILEGES FOR ROLE customer IN SCHEMA public GRANT ALL ON FUNCTIONS TO anon, authenticated, service_role;
ALTER DEFAULT PRIVILEGES FOR ROLE customer IN SCHEMA public GRANT ALL ON SEQUENCES TO anon, authenticated, service_role;

CREATE SCHEMA extensions AUTHORIZATION customer;
GRANT USAGE ON SCHEMA extensions TO anon, authenticated, service_role;
CREATE EXTENSION pgcrypto SCHEMA extensions;
CREATE EXTENSION citext SCHEMA extensions;
CREATE EXTENSION pg_stat_statements SCHEMA extensions;
ALTER ROLE customer SET search_path = "$user", public, extensions;

CREATE SCHEMA auth;
GRANT USAGE ON SCHEMA auth TO customer, anon, authenticated, service_role;
CREATE TABLE auth.users (id uuid PRIMARY KEY, email text);
GRANT ALL ON auth.users TO customer;
CREATE FUNCTION auth.uid() RETURNS uuid LANGUAGE sql STABLE
AS $$ SELECT (nullif(current_setting('request.jwt.claims', true), '')::jsonb ->> 'sub')::uuid $$;

-- pg_net is not packaged, so its tables and their grants are attached to another extension.
CREATE SCHEMA net;
CREATE TABLE net.http_request_queue (id bigserial, url text, headers jsonb, body bytea);
CREATE TABLE net._http_response (id bigint, content text);
ALTER EXTENSION pg_stat_statements ADD TABLE net.http_request_queue;
ALTER EXTENSION pg_stat_statements ADD TABLE net._http_response;
GRANT USAGE ON SCHEMA net TO PUBLIC;
GRANT ALL ON ALL TABLES IN SCHEMA net TO PUBLIC;
GRANT ALL ON ALL SEQUENCES IN SCHEMA net TO PUBLIC;

CREATE PUBLICATION supabase_realtime;
