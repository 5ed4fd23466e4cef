// The steps that every client takes. What they print is compared with ../transcript.txt.
import assert from "node:assert/strict";

export type Row = Record<string, unknown>;

export interface Client {
  tables(): Promise<unknown[]>;
  columns(table: string): Promise<unknown[]>;
  customer(id: number): Promise<Row | undefined>;
  /** Every customer's email, in order of id. */
  pages(size: number): AsyncIterable<Row[]>;
  query(sql: string): Promise<readonly Row[]>;
  /** The server's message. Asserts the SQLSTATE, where the client passes one on. */
  refusal(error: unknown): string;
  close(): Promise<void>;
}

export const DATABASE_URL: string = process.env.DATABASE_URL ?? assert.fail("DATABASE_URL is not set");
export const TABLES = "SELECT table_name FROM information_schema.tables WHERE table_schema = 'public'";
export const EMAILS = "SELECT email FROM customers ORDER BY id";

export async function* byOffset(size: number, read: (offset: number) => Promise<Row[]>): AsyncIterable<Row[]> {
  for (let offset = 0, full = true; full; offset += size) {
    const page = await read(offset);
    full = page.length === size;
    yield page;
  }
}

export async function* inChunks(size: number, rows: AsyncIterable<Row> | Row[]): AsyncIterable<Row[]> {
  const page: Row[] = [];
  for await (const row of rows) {
    if (page.push(row) === size) yield page.splice(0);
  }
  if (page.length > 0) yield page;
}

/** For errors of node-postgres, on which the other libraries build. */
export function driverRefusal(error: unknown): string {
  assert(error instanceof Error && "code" in error, String(error));
  assert.equal(error.code, "42501", error);
  return error.message;
}

/** Dates arrive as text, as a Date, or as a Date's JSON. */
function text(value: unknown): string {
  return String(value instanceof Date ? value.toISOString() : value).replace("T00:00:00.000Z", "");
}

function print(label: string, values: unknown[]): void {
  console.log(`${label}: ${values.map(text).join(" ")}`);
}

export async function takeSteps(client: Client): Promise<void> {
  print("tables", (await client.tables()).sort());
  print("columns", (await client.columns("customers")).sort());
  for (let id = 1; id <= 7; id++) {
    print("row", Object.values((await client.customer(id)) ?? {}));
  }
  for await (const page of client.pages(3)) {
    print("page", page.flatMap(Object.values));
  }
  print("refused", [await client.query("SELECT number FROM cards").then(() => "no", client.refusal)]);
  print("count", (await client.query("SELECT count(*) FROM customers")).flatMap(Object.values));
  await client.close();
}
