-- On every server, bot and quiet_bot read through the masks, if there are any, and app never does.
CREATE ROLE keeper LOGIN CREATEROLE;
CREATE DATABASE bench OWNER keeper;
\connect bench keeper
CREATE ROLE bot LOGIN;
CREATE ROLE quiet_bot LOGIN;
CREATE ROLE app LOGIN;

-- The documented token under the benchmark's key, 32 bytes of "k", with HMAC spelt out so that
-- the expected results owe nothing to the extension. The two constants are the padded key
-- XOR 0x5c and XOR 0x36.
CREATE FUNCTION expected_token(value text) RETURNS text LANGUAGE sql STABLE STRICT PARALLEL SAFE
RETURN 'TOK_' || left(encode(sha256(
    decode(repeat('37', 32) || repeat('5c', 32), 'hex') || sha256(
    decode(repeat('5d', 32) || repeat('36', 32), 'hex') || 'TOK'::bytea || '\x00'::bytea
    || convert_to(value, 'UTF8'))), 'hex'), 16);
