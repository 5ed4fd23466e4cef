"""Agents and ordinary roles take turns through PgBouncer, which has one server connection per login.

The arguments are the URLs of an agent, of a clerk, and of an application that may SET ROLE to that
agent. DATABASE_URL is an administrator's.
"""

import sys

import psycopg
from psycopg import sql

from steps import URL

REAL = "customer1@example.com"
TOKEN = "EMA_bc4a86215e4ed83a"


def connect(url: str) -> psycopg.Connection[tuple[object, ...]]:
    return psycopg.connect(url, autocommit=True, prepare_threshold=None)


def read(db: psycopg.Connection[tuple[object, ...]], expected: str) -> object:
    """Returns the server process that answered."""
    [(email, process)] = db.execute("SELECT email, pg_backend_pid() FROM customers WHERE id = %s", [1])
    assert email == expected, f"{db.info.user} read {email}, not {expected}"
    return process


def main(agent_url: str, clerk_url: str, app_url: str) -> None:
    agent, clerk, app, app_as_agent = map(connect, [agent_url, clerk_url, app_url, app_url])
    for _ in range(3):
        read(agent, TOKEN)
        read(clerk, REAL)
        with app_as_agent.transaction():
            app_as_agent.execute(sql.SQL("SET LOCAL ROLE {}").format(sql.Identifier(agent.info.user)))
            process = read(app_as_agent, TOKEN)
        assert read(app, REAL) == process, "the two did not share a server connection"

    admin = connect(URL)
    admin.execute("SELECT agentmask.flush_audit()")
    audited = admin.execute(
        "SELECT role, login_role, outcome FROM agentmask.audit"
        " WHERE login_role = ANY (%s) AND 'public.customers' = ANY (tables) ORDER BY seq",
        [[db.info.user for db in (agent, clerk, app)]],
    ).fetchall()
    assert audited == [(agent.info.user, db.info.user, "masked") for db in (agent, app)] * 3, audited


main(*sys.argv[1:])
