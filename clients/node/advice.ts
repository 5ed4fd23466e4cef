// Reads refusals as a model would, through the MCP server that the argument names, and follows their advice.
import assert from "node:assert/strict";
import { McpError } from "@modelcontextprotocol/sdk/types.js";
import { callTool, launch } from "./mcp.ts";
import { DATABASE_URL } from "./steps.ts";

const isPython = process.argv[2] === "postgres-mcp";
const server = isPython
  ? await launch("postgres-mcp", ["--access-mode=restricted"], { DATABASE_URI: DATABASE_URL })
  : await launch(`${import.meta.dirname}/node_modules/.bin/mcp-server-postgres`, [DATABASE_URL], {});

/** All that the model gets, of a result or of an error. */
async function ask(sql: string): Promise<string> {
  try {
    return await callTool(server, isPython ? "execute_sql" : "query", { sql });
  } catch (error) {
    if (!(error instanceof McpError)) throw error;
    return error.message;
  }
}

/** The first group of a pattern that the answer must match. */
async function find(sql: string, pattern: RegExp): Promise<string> {
  const answer = await ask(sql);
  return pattern.exec(answer)?.[1] ?? assert.fail(`${sql}\n${answer}`);
}

const listing = await find("SELECT number FROM cards", /public\.cards is outside .*(SELECT \* FROM \S+) lists/);
const table = await find(listing, /table_name['"]: ['"]([\w.]+)/);
assert.equal(table, "public.customers");
assert.match(await ask(`SELECT * FROM agentmask.describe('${table}')`), /One placeholder for every row\. Select only/);
assert.match(await ask("SELECT * FROM agentmask.limits()"), /max_rows['"]: 3/);

const limit = await find("SELECT id FROM customers ORDER BY id", /more than 3 rows\. Add (LIMIT \d+)/);
assert.equal((await ask(`SELECT id FROM customers ORDER BY id ${limit}`)).match(/['"]id['"]:/g)?.length, 3);

const average = await ask("SELECT avg(credit) FROM customers");
assert.match(average, /public\.customers\.credit .*masked with redact.*tell the user/);
const search = await ask("SELECT id FROM customers WHERE email = 'customer1@example.com'");
assert.match(search, /public\.customers\.email .*masked with token.*You can /);
const token = await find("SELECT email FROM customers WHERE id = 1", /(TOK_[0-9a-f]{16})/);
assert.match(await ask(`SELECT id FROM customers WHERE email = '${token}'`), /['"]id['"]: 1\b/);

await server.close();
