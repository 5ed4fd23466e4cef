// postgres-mcp in restricted mode. Its execute_sql takes no parameters.
import assert from "node:assert/strict";
import { callTool, launch } from "./mcp.ts";
import { byOffset, DATABASE_URL, EMAILS, type Row, takeSteps } from "./steps.ts";

const server = await launch("postgres-mcp", ["--access-mode=restricted"], { DATABASE_URI: DATABASE_URL });

/** The tools answer with Python's repr of the result, or with "Error: " and a message. */
async function call<T>(tool: string, args: Record<string, unknown>): Promise<T> {
  const answer = await callTool(server, tool, args);
  if (answer.startsWith("Error: ")) throw new Error(answer.slice("Error: ".length));
  const json = (_: string, single?: string, double?: string): string => JSON.stringify(single ?? double);
  const date = (_: string, ...parts: string[]): string =>
    `"${parts[0]}-${parts[1]?.padStart(2, "0")}-${parts[2]?.padStart(2, "0")}"`;
  return JSON.parse(
    answer
      .replace(/'([^']*)'|"([^"]*)"/g, json)
      .replace(/datetime\.date\((\d+), (\d+), (\d+)\)/g, date)
      .replaceAll(": None", ": null"),
  );
}

function query(sql: string): Promise<Row[]> {
  return call("execute_sql", { sql });
}

const masks = await query("SELECT mask FROM agentmask.describe('customers')");
assert.deepEqual(masks.flatMap(Object.values), [null, null, "token", "bucket", "redact"]);

await takeSteps({
  tables: async () => (await call<Row[]>("list_objects", { schema_name: "public" })).map((table) => table.name),
  async columns(table) {
    const details = await call<{ columns: Row[] }>("get_object_details", { schema_name: "public", object_name: table });
    return details.columns.map(({ column }) => column);
  },
  customer: async (id) => (await query(`SELECT * FROM customers WHERE id = ${id}`))[0],
  pages: (size) => byOffset(size, (offset) => query(`${EMAILS} LIMIT ${size} OFFSET ${offset}`)),
  query,
  refusal(error) {
    assert(error instanceof Error);
    assert.match(error.message, /^DETAIL: +rule: table_not_allowed\nHINT: .*describe/m);
    return error.message.replace(/\n.*/s, "");
  },
  close: () => server.close(),
});
