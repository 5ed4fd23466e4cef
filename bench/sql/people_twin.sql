SELECT id, plan, expected_token(email), expected_token(full_name), expected_token(phone)
FROM people ORDER BY id
