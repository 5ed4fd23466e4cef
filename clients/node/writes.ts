// A write as the agent and its undo as an administrator, whose URL is the argument, each through postgres-mcp.
import assert from "node:assert/strict";
import type { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { callTool, launch } from "./mcp.ts";
import { DATABASE_URL } from "./steps.ts";

function connect(url: string): Promise<Client> {
  return launch("postgres-mcp", ["--access-mode=unrestricted"], { DATABASE_URI: url });
}

function ask(server: Client, sql: string): Promise<string> {
  return callTool(server, "execute_sql", { sql });
}

const agent = await connect(DATABASE_URL);
const administrator = await connect(process.argv[2] ?? assert.fail("name the administrator's URL"));
const statuses = "SELECT string_agg(status, ',' ORDER BY id) FROM tasks";

assert.match(await ask(agent, "UPDATE tasks SET status = 'closed'"), /more than 2 rows/);
assert.match(await ask(agent, "UPDATE tasks SET status = 'closed' WHERE id = 2 RETURNING email"), /TOK_[0-9a-f]{16}/);
assert.match(await ask(agent, statuses), /open,closed,open/);

const undo = "SELECT agentmask.undo(max(change_id)) FROM agentmask.changes";
assert.match(await ask(agent, undo), /^Error: /);
assert.match(await ask(administrator, undo), /'undo': 1/);
assert.match(await ask(agent, statuses), /open,open,open/);

await Promise.all([agent.close(), administrator.close()]);
