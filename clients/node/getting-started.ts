// Follows docs/getting-started.md: its SQL, its client configuration and the results that it shows. A block
// that starts with "-- as" goes through the MCP server. The PG* variables name the server and its superuser.
import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { readFileSync } from "node:fs";
import type { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { McpError } from "@modelcontextprotocol/sdk/types.js";
import pg from "pg";
import { callTool, launch } from "./mcp.ts";

type Row = Record<string, unknown>;

const written = readFileSync(`${import.meta.dirname}/../../docs/getting-started.md`, "utf8");
assert(written.includes("@localhost:5432/") && process.env.PGPORT, "the page's address must be replaced by the test's");
const page = written
  .replaceAll("@localhost:5432/", `@127.0.0.1:${process.env.PGPORT}/`)
  .replaceAll("change-me", randomUUID());

function asLines(rows: Row[]): string[] {
  return [Object.keys(rows[0] ?? {}), ...rows.map(Object.values)].map((cells) => cells.join("|"));
}

async function ask(server: Client, sql: string): Promise<string[]> {
  try {
    return asLines(JSON.parse(await callTool(server, "query", { sql })));
  } catch (error) {
    if (!(error instanceof McpError)) throw error;
    return [error.message.replace(/^MCP error -?\d+:/, "ERROR:")];
  }
}

/** Compares a result with the page's, in which "…" stands for any text. */
function compare(actual: string[], shown: string[]): void {
  const tidy = (line: string): string => line.replace(/ *\| */g, "|").trim();
  const pattern = shown.map(tidy).join("\n").split("…").map(quoted).join(".*");
  assert.match(actual.map(tidy).join("\n"), new RegExp(`^${pattern}$`));
}

function quoted(text: string): string {
  return text.replace(/[^\w\s]/g, "\\$&");
}

const admin = new pg.Client({ database: /^createdb (\w+)$/m.exec(page)?.[1] });
await admin.connect();
let server: Client | undefined;
let answers = 0;
for (const [, language, block = ""] of page.matchAll(/^```(sql|json)\n(.*?)^```$/gms)) {
  const sql = block.replace(/^--.*\n/gm, "");
  const shown = block.match(/(?<=^--)( {2}| ERROR:).*/gm);
  if (language === "json") {
    const { command, args } = JSON.parse(block).mcpServers.shop;
    // Offline, npx can only start the version in the lock file.
    server = await launch(command, args, { npm_config_offline: "true" });
  } else if (block.startsWith("-- as ")) {
    assert(server && shown);
    compare(await ask(server, sql), shown);
    answers += 1;
  } else {
    const result = await admin.query(sql);
    if (shown) compare(asLines(result.rows), shown);
  }
}
assert(answers > 0, "the page asks the MCP server nothing");
await server?.close();
await admin.end();
