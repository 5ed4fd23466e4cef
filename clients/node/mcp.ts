// Drives an MCP server over stdio, as an editor or a chat application does.
import assert from "node:assert/strict";
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { StdioClientTransport } from "@modelcontextprotocol/sdk/client/stdio.js";
import { CallToolResultSchema } from "@modelcontextprotocol/sdk/types.js";

export async function launch(command: string, args: string[], env: Record<string, string>): Promise<Client> {
  const client = new Client({ name: "agentmask-clients", version: "1" });
  await client.connect(new StdioClientTransport({ command, args, env: { TZ: "UTC", ...env } }));
  return client;
}

export async function callTool(client: Client, name: string, args: Record<string, unknown>): Promise<string> {
  const [content] = CallToolResultSchema.parse(await client.callTool({ name, arguments: args })).content;
  assert(content?.type === "text");
  return content.text;
}
