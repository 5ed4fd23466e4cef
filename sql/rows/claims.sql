-- The claims of roles, and the key of identity tokens.

CREATE FUNCTION agentmask._check_claims(claims jsonb) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF jsonb_typeof(claims) <> 'object' THEN
        PERFORM agentmask._fail('claims must be a JSON object', 'For example {"tenant": 7}. SQL NULL removes them.');
    ELSIF octet_length(claims::text) > 8192 OR claims @? 'strict $.**{9}' THEN
        PERFORM agentmask._fail('claims must be at most 8192 bytes long and 8 levels deep',
                                'Keep long lists in a table, which a condition can read.');
    END IF;
END $$;

CREATE FUNCTION agentmask._put_claims(policy text, role regrole, claims jsonb) RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._check_claims($3);
    DELETE FROM agentmask.role_claim c WHERE c.policy = $1 AND c.role = $2;
    INSERT INTO agentmask.role_claim SELECT $1, $2, $3 WHERE $3 <> '{}';
$$;

-- As with remove_agent, a call that names no other policy means the one that the role is under.
CREATE FUNCTION agentmask.set_claims(role regrole, claims jsonb, policy text DEFAULT 'default') RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    meant text := policy;
BEGIN
    PERFORM agentmask._require_policy(policy), agentmask._require_role(role);
    IF policy = 'default' THEN
        SELECT CASE count(*) WHEN 1 THEN min(a.policy) ELSE $3 END INTO meant FROM agentmask._agent_roles a WHERE a.role = $1;
    END IF;
    PERFORM agentmask._begin_change(meant);
    PERFORM agentmask._put_claims(meant, role, claims);
    PERFORM agentmask._log_change('set_claims', ARRAY[role::text, claims::text], meant);
END $$;

-- "claims" as a document has it, or nothing.
CREATE FUNCTION agentmask._claims_section(policy text) RETURNS jsonb
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT coalesce((SELECT jsonb_build_object('claims', jsonb_object_agg(r.rolname, c.claims))
                     FROM agentmask.role_claim c JOIN pg_roles r ON r.oid = c.role WHERE c.policy = $1 HAVING count(*) > 0), '{}')
$$;

-- A document's claims for one role, checked. JSON null stands for none, and NULL means that the role is skipped.
CREATE FUNCTION agentmask._read_claims(role_name text, claims jsonb, skip_missing boolean) RETURNS jsonb
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    is_missing boolean := NOT EXISTS (SELECT FROM pg_roles WHERE rolname::text = role_name);
BEGIN
    IF skip_missing AND agentmask._is_skipped(ARRAY['claims', role_name], 'role', is_missing) THEN
        RETURN NULL;
    ELSIF is_missing THEN
        PERFORM agentmask._fail('the role does not exist', 'Create it, or remove its claims from the document.');
    END IF;
    PERFORM agentmask._check_claims(nullif(claims, 'null'));
    RETURN CASE claims WHEN 'null' THEN '{}' ELSE claims END;
END $$;
