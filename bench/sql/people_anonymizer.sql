-- PostgreSQL Anonymizer 2, with transparent dynamic masking.
CREATE EXTENSION anon CASCADE;
CREATE EXTENSION pgaudit;
ALTER DATABASE bench SET anon.transparent_dynamic_masking = true;
ALTER DATABASE bench SET anon.salt = 'kkkkkkkkkkkkkkkkkkkkkkkkkkkkkkkk';
SECURITY LABEL FOR anon ON ROLE bot IS 'MASKED';
SECURITY LABEL FOR anon ON COLUMN people.email IS 'MASKED WITH FUNCTION anon.hash(email)';
SECURITY LABEL FOR anon ON COLUMN people.full_name IS 'MASKED WITH FUNCTION anon.hash(full_name)';
SECURITY LABEL FOR anon ON COLUMN people.phone IS 'MASKED WITH FUNCTION anon.hash(phone)';
GRANT SELECT ON people TO bot;
ALTER ROLE bot SET pgaudit.log = 'read';
