SELECT p.id, e.amount AS n FROM events e JOIN people p USING (email) WHERE p.id <= 100
