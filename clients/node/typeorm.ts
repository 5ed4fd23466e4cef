// TypeORM, with an entity and the schema reader behind its migrations.
import { DataSource, EntitySchema } from "typeorm";
import { byOffset, DATABASE_URL, driverRefusal, type Row, takeSteps } from "./steps.ts";

const Customer = new EntitySchema<Row>({
  name: "customers",
  columns: {
    id: { type: "int", primary: true },
    plan: { type: "enum", enum: ["free", "pro"] },
    email: { type: "text" },
    born: { type: "date" },
    credit: { type: "bigint" },
  },
});

const db = await new DataSource({ type: "postgres", url: DATABASE_URL, entities: [Customer] }).initialize();
const schema = db.createQueryRunner();
const customers = db.getRepository(Customer);

await takeSteps({
  tables: async () => (await schema.getTables()).filter((t) => t.schema === "public").map((t) => t.name),
  columns: async (table) => (await schema.getTable(table))?.columns.map((column) => column.name) ?? [],
  customer: (id) => customers.findOneByOrFail({ id }),
  pages: (size) =>
    byOffset(size, (offset) =>
      customers.createQueryBuilder().select("email").orderBy("id").limit(size).offset(offset).getRawMany<Row>(),
    ),
  query: (sql) => db.query<Row[]>(sql),
  refusal: driverRefusal,
  close: () => db.destroy(),
});
