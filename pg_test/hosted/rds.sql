-- An imitation of Amazon RDS, after its user guide's page on rds_superuser. `customer` stands for the master user.
CREATE ROLE rds_superuser IN ROLE pg_monitor, pg_signal_backend;
CREATE ROLE customer LOGIN CREATEDB CREATEROLE;
GRANT rds_superuser TO customer WITH ADMIN OPTION;
ALTER DATABASE postgres OWNER TO customer;

-- Membership of rds_replication lets a role stream changes there. Here only the attribute can.
CREATE ROLE rds_replication ROLE customer;
ALTER ROLE customer REPLICATION;

CREATE EXTENSION citext;
