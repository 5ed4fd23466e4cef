-- Stores what the agent sees. Lengths under 20 go, because a token is never cut to fit.
ALTER TABLE supplier
    ALTER s_name TYPE char(25) USING expected_token(s_name),
    ALTER s_address TYPE varchar USING expected_token(s_address),
    ALTER s_phone TYPE bpchar USING expected_token(s_phone);
ALTER TABLE customer
    ALTER c_name TYPE varchar USING expected_token(c_name),
    ALTER c_address TYPE varchar USING expected_token(c_address),
    ALTER c_phone TYPE bpchar USING expected_token(c_phone);
VACUUM (FREEZE, ANALYZE) supplier, customer;
