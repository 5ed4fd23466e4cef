"""psycopg 3. The argument chooses how it talks: text, binary, prepared or pipeline."""

import sys
from contextlib import nullcontext
from enum import StrEnum

import psycopg
from psycopg.types.enum import EnumInfo, register_enum

from steps import CARDS, COLUMNS, COUNT, EMAILS, IDS, PAGE, TABLES, URL, show


class Plan(StrEnum):
    free = "free"
    pro = "pro"


def main(mode: str) -> None:
    binary = mode == "binary"
    threshold = {"text": None, "binary": 5, "prepared": 0, "pipeline": 5}[mode]
    batch = psycopg.Connection.pipeline if mode == "pipeline" else nullcontext

    with psycopg.connect(URL, prepare_threshold=threshold) as db:
        plan = EnumInfo.fetch(db, "plan")
        assert plan is not None
        register_enum(plan, db, Plan)
        show("tables", db.execute(TABLES, binary=binary))
        show("columns", db.execute(COLUMNS, binary=binary))

        notices: list[str | None] = []
        db.add_notice_handler(lambda notice: notices.append(notice.message_primary))
        with batch(db):
            results = [db.execute("SELECT * FROM customers WHERE id = %s", [n], binary=binary) for n in IDS]
        for result in results:
            show("row", result)
        assert ["public.customers.email" in str(notice) for notice in notices] == [True] * len(IDS), notices

        with db.cursor("emails", binary=binary) as cursor:
            cursor.execute(EMAILS)
            while page := cursor.fetchmany(PAGE):
                show("page", page)

        try:
            with batch(db):
                db.execute(CARDS, binary=binary)
        except psycopg.errors.InsufficientPrivilege as error:
            print("refused:", error.diag.message_primary)
        db.rollback()
        show("count", db.execute(COUNT, binary=binary))


main(sys.argv[1])
