-- What an administrator writes without agentmask: the same tokens, and a line in the log
-- for each statement of the agent.
CREATE EXTENSION pgcrypto;
CREATE EXTENSION pgaudit;
CREATE SCHEMA masked;
\set key '''kkkkkkkkkkkkkkkkkkkkkkkkkkkkkkkk''::bytea'
\set prefix '''TOK\\000''::bytea'
CREATE VIEW masked.people AS
SELECT id, plan,
       'TOK_' || left(encode(hmac(:prefix || convert_to(email, 'UTF8'), :key, 'sha256'), 'hex'), 16) AS email,
       'TOK_' || left(encode(hmac(:prefix || convert_to(full_name, 'UTF8'), :key, 'sha256'), 'hex'), 16) AS full_name,
       'TOK_' || left(encode(hmac(:prefix || convert_to(phone, 'UTF8'), :key, 'sha256'), 'hex'), 16) AS phone
FROM public.people;
GRANT USAGE ON SCHEMA masked TO bot;
GRANT SELECT ON masked.people TO bot;
ALTER ROLE bot SET search_path = masked;
ALTER ROLE bot SET pgaudit.log = 'read';
