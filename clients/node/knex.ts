// Knex, with its query builder and columnInfo.
import knex from "knex";
import { byOffset, DATABASE_URL, driverRefusal, type Row, takeSteps } from "./steps.ts";

const db = knex({ client: "pg", connection: DATABASE_URL });

await takeSteps({
  tables: () => db("information_schema.tables").where({ table_schema: "public" }).pluck("table_name"),
  columns: async (table) => Object.keys(await db(table).columnInfo()),
  customer: (id) => db("customers").where({ id }).first(),
  pages: (size) => byOffset(size, (offset) => db("customers").select("email").orderBy("id").limit(size).offset(offset)),
  query: async (sql) => (await db.raw<{ rows: Row[] }>(sql)).rows,
  // Knex puts the statement before the message.
  refusal: (error) => driverRefusal(error).replace(/^.* - /, ""),
  close: () => db.destroy(),
});
