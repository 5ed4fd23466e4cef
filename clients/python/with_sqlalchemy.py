"""SQLAlchemy on psycopg, with every table reflected."""

import psycopg
from sqlalchemy import MetaData, create_engine, func, make_url, select, text
from sqlalchemy.exc import ProgrammingError

from steps import IDS, PAGE, URL, show


def main() -> None:
    with create_engine(make_url(URL).set(drivername="postgresql+psycopg")).connect() as db:
        schema = MetaData()
        schema.reflect(db)
        customers = schema.tables["customers"]
        assert schema.tables["orders"].c.customer_id.references(customers.c.id)
        show("tables", [sorted(schema.tables)])
        show("columns", [sorted(customers.columns.keys())])
        for n in IDS:
            show("row", db.execute(select(customers).where(customers.c.id == n)))

        emails = select(customers.c.email).order_by(customers.c.id).execution_options(yield_per=PAGE)
        for page in db.execute(emails).partitions():
            show("page", page)

        try:
            db.execute(text("SELECT number FROM cards"))
        except ProgrammingError as error:
            assert isinstance(error.orig, psycopg.errors.InsufficientPrivilege)
            print("refused:", error.orig.diag.message_primary)
        db.rollback()
        show("count", db.execute(select(func.count()).select_from(customers)))


main()
