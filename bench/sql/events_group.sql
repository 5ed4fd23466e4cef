SELECT min(id) AS id, count(*) AS n FROM events GROUP BY email
