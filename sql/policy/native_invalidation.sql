-- Tells each session's cache of every change to a policy table.

DO $$
DECLARE
    tbl text;
BEGIN
    FOREACH tbl IN ARRAY '{policy,agent,admin,table_rule,column_rule,trusted_view,function_rule,token_key}'::text[]
                         || '{row_filter,role_claim,identity_key,write_rule,write_column}' LOOP
        EXECUTE format('CREATE OR REPLACE TRIGGER changed AFTER INSERT OR UPDATE OR DELETE ON agentmask.%I '
                       'FOR EACH ROW EXECUTE FUNCTION agentmask._policy_changed()', tbl);
    END LOOP;
END $$;
