// @modelcontextprotocol/server-postgres. Its one tool takes no parameters.
import assert from "node:assert/strict";
import { McpError } from "@modelcontextprotocol/sdk/types.js";
import { callTool, launch } from "./mcp.ts";
import { byOffset, DATABASE_URL, EMAILS, type Row, takeSteps } from "./steps.ts";

const server = await launch(`${import.meta.dirname}/node_modules/.bin/mcp-server-postgres`, [DATABASE_URL], {});
const { resources } = await server.listResources();

async function query(sql: string): Promise<Row[]> {
  return JSON.parse(await callTool(server, "query", { sql }));
}

const masks = await query("SELECT mask FROM agentmask.describe('customers')");
assert.deepEqual(masks.flatMap(Object.values), [null, null, "token", "bucket", "redact"]);

await takeSteps({
  tables: async () => resources.map(({ uri }) => uri.split("/").at(-2)),
  async columns(table) {
    const uri = resources.find(({ uri }) => uri.endsWith(`/${table}/schema`))?.uri ?? assert.fail(table);
    const [schema] = (await server.readResource({ uri })).contents;
    assert(schema !== undefined && "text" in schema);
    return JSON.parse(schema.text).map((column: Row) => column.column_name);
  },
  customer: async (id) => (await query(`SELECT * FROM customers WHERE id = ${id}`))[0],
  pages: (size) => byOffset(size, (offset) => query(`${EMAILS} LIMIT ${size} OFFSET ${offset}`)),
  query,
  refusal(error) {
    assert(error instanceof McpError);
    return error.message.replace(/^MCP error -?\d+: /, "");
  },
  close: () => server.close(),
});
