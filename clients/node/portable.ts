// The MCP server that the argument names, against the portable edition of ../portable.sql.
import assert from "node:assert/strict";
import { callTool, launch } from "./mcp.ts";
import { DATABASE_URL } from "./steps.ts";

const isPython = process.argv[2] === "postgres-mcp";
const server = isPython
  ? await launch("postgres-mcp", ["--access-mode=restricted"], { DATABASE_URI: DATABASE_URL })
  : await launch(`${import.meta.dirname}/node_modules/.bin/mcp-server-postgres`, [DATABASE_URL], {});

/** All that the model gets, of a result or of an error. */
function ask(sql: string): Promise<string> {
  return callTool(server, isPython ? "execute_sql" : "query", { sql }).catch(String);
}

if (isPython) {
  const place = { schema_name: "portable_bot", object_type: "view" };
  assert.match(await callTool(server, "list_schemas", {}), /'portable_bot'/);
  assert.match(await callTool(server, "list_objects", place), /'contacts'.*'customers'/);
  assert.match(await callTool(server, "get_object_details", { ...place, object_name: "customers" }), /'email'/);
} else {
  const { resources } = await server.listResources();
  assert.deepEqual(
    resources.map(({ uri }) => uri.split("/").at(-2)),
    ["customers"],
  );
  assert.match(JSON.stringify(await server.readResource({ uri: resources[0]?.uri ?? "" })), /email/);
}

assert.match(await ask("SELECT table_name FROM agentmask.describe_tables()"), /contacts.*customers/s);
for (const table of ["customers", "contacts"]) {
  const rows = await ask(`SELECT * FROM ${table}`);
  assert.deepEqual(rows.match(/EMA_\w+|example/g), ["EMA_bc4a86215e4ed83a"], rows);
}
assert.match(await ask("SELECT email FROM public.customers"), /permission denied/);
assert.match(await ask("SELECT number FROM cards"), /permission denied/);

await server.close();
