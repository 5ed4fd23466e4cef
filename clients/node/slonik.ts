// Slonik, with its pool and a stream.
import assert from "node:assert/strict";
import { createPool, sql } from "slonik";
import { z } from "zod";
import { DATABASE_URL, driverRefusal, inChunks, type Row, takeSteps } from "./steps.ts";

const rowsOf = sql.type(z.record(z.string(), z.unknown()));
const db = await createPool(DATABASE_URL);

await takeSteps({
  tables: async () => [
    ...(await db.anyFirst(sql.unsafe`SELECT table_name FROM information_schema.tables WHERE table_schema = 'public'`)),
  ],
  columns: async (table) => [
    ...(await db.anyFirst(sql.unsafe`SELECT column_name FROM information_schema.columns WHERE table_name = ${table}`)),
  ],
  customer: (id) => db.one(rowsOf`SELECT * FROM customers WHERE id = ${id}`),
  async *pages(size) {
    const rows: Row[] = [];
    await db.stream(rowsOf`SELECT email FROM customers ORDER BY id`, (stream) => {
      stream.on("data", (row) => rows.push(row.data));
    });
    yield* inChunks(size, rows);
  },
  // Slonik takes SQL only in the form of a template.
  query: (text) => db.any(rowsOf(Object.freeze(Object.assign([text], { raw: Object.freeze([text]) })))),
  refusal(error) {
    assert(error instanceof Error);
    return driverRefusal(error.cause ?? error);
  },
  close: () => db.end(),
});
