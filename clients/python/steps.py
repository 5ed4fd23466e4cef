"""What the programs here share. What they print is compared with ../transcript.txt."""

import os
from collections.abc import Iterable
from typing import Final

URL: Final = os.environ["DATABASE_URL"]
IDS: Final = range(1, 8)
PAGE: Final = 3

TABLES: Final = "SELECT table_name FROM information_schema.tables WHERE table_schema = 'public' ORDER BY 1"
COLUMNS: Final = (
    "SELECT column_name FROM information_schema.columns WHERE table_name = 'customers' ORDER BY 1"
)
EMAILS: Final = "SELECT email FROM customers ORDER BY id"
CARDS: Final = "SELECT number FROM cards"
COUNT: Final = "SELECT count(*) FROM customers"


def show(label: str, rows: Iterable[Iterable[object]]) -> None:
    print(f"{label}:", *(value for row in rows for value in row))
