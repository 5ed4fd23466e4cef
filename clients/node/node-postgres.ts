// node-postgres, with a named prepared statement and pg-cursor.
import pg from "pg";
import Cursor from "pg-cursor";
import { byOffset, DATABASE_URL, driverRefusal, EMAILS, type Row, TABLES, takeSteps } from "./steps.ts";

const COLUMNS = "SELECT column_name FROM information_schema.columns WHERE table_name = $1";

// PgBouncer before 1.21 cannot carry a named statement from one transaction to the next.
const name = process.argv[2] === "unnamed" ? "" : "customer";
const db = new pg.Client(DATABASE_URL);
await db.connect();

await takeSteps({
  tables: async () => (await db.query<Row>(TABLES)).rows.flatMap(Object.values),
  columns: async (table) => (await db.query<Row>(COLUMNS, [table])).rows.flatMap(Object.values),
  customer: async (id) => (await db.query<Row>({ name, text: "SELECT * FROM customers WHERE id = $1" }, [id])).rows[0],
  async *pages(size) {
    const cursor = db.query(new Cursor<Row>(EMAILS));
    yield* byOffset(size, () => cursor.read(size));
    await cursor.close();
  },
  query: async (sql) => (await db.query<Row>(sql)).rows,
  refusal: driverRefusal,
  close: () => db.end(),
});
