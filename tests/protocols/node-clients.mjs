// The clients for Node, on the server and the token in the arguments. It prints `done` if all is well.
import assert from "node:assert/strict";
import { createOpenAI } from "@ai-sdk/openai";
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { StreamableHTTPClientTransport } from "@modelcontextprotocol/sdk/client/streamableHttp.js";
import * as ai from "ai";
import OpenAI from "openai";

const [url, apiKey] = process.argv.slice(2);
const baseURL = `${url}/v1`;
const user = (content) => [{ role: "user", content }];
const weather = { name: "weather", parameters: { type: "object", properties: { city: { type: "string" } } } };

const openai = new OpenAI({ baseURL, apiKey, maxRetries: 0 });
const spelt = await openai.chat.completions.stream({ model: "spell", messages: user("a b") }).finalContent();
assert.equal(spelt, "a b ");
const tools = [{ type: "function", function: weather }];
const planned = await openai.chat.completions.stream({ model: "planner", messages: user("A B"), tools }).finalMessage();
assert.deepEqual(planned.tool_calls.map((call) => JSON.parse(call.function.arguments).city), ["A", "B"]);
const response = await openai.responses.stream({ model: "spell", input: "a b" }).finalResponse();
assert.equal(response.output[0].content[0].text, "a b ");
await assert.rejects(openai.responses.stream({ model: "spell", input: "a no" }).finalResponse(), /not that one/);
const { data } = await openai.embeddings.create({ model: "embed", input: "abc" });
assert.deepEqual(data[0].embedding, [3, Math.fround(0.1), 1]);
const sound = await (await openai.audio.speech.create({ model: "say", input: "hi", voice: "ada" })).blob();
const heard = await openai.audio.transcriptions.create({ model: "hear", file: new File([sound], "a.wav") });
assert.match(heard.text, /^ada: hi \.wav/);

const provider = createOpenAI({ baseURL, apiKey });
assert.equal((await ai.generateText({ model: provider("shout"), prompt: "a" })).text, "A");
assert.equal(await ai.streamText({ model: provider("spell"), prompt: "a b" }).text, "a b ");
const agent = ai.streamText({
  model: provider("planner"),
  prompt: "Oslo",
  tools: { weather: ai.tool({ inputSchema: ai.jsonSchema(weather.parameters), execute: ({ city }) => `${city}: cold` }) },
  stopWhen: ai.stepCountIs(2),
  providerOptions: { openai: { store: false } },
});
assert.equal(await agent.text, "Oslo: cold");
assert.equal((await ai.embed({ model: provider.embedding("embed"), value: "ab" })).embedding[0], 2);

const mcp = new Client({ name: "tests", version: "1" });
const requestInit = { headers: { Authorization: `Bearer ${apiKey}` } };
mcp.onerror = assert.ifError;
await mcp.connect(new StreamableHTTPClientTransport(new URL(`${url}/mcp`), { requestInit }));
await mcp.listTools(); // From now on it checks each result against its schema.
const grafted = await mcp.callTool({ name: "graft", arguments: { tree: {}, holder: { node: {} } } });
assert.equal(grafted.structuredContent.When, "2020-01-02T00:00:00");
const reports = [];
await mcp.callTool({ name: "hurry" }, undefined, { onprogress: (report) => reports.push(report) });
assert.ok(reports.length);
await mcp.close();
console.log("done");
