// What real networks do to connections.
import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { type TestContext, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";
import { status } from "@grpc/grpc-js";
import { link } from "./link.js";
import { refuse, relay, reply } from "./relay.js";
import { connect, pack, serve } from "./running.js";

const { path, data } = pack(200_000, 1000);
const [a, b] = await Promise.all([serve(path), serve(path)]);
const expected = data.slice(42_000, 45_000);
const same = { name: "UsageError", message: /the same server/ };

/** A client whose second address leads to the first server, for new connections. */
async function misled(t: TestContext) {
  const [first, second] = [await relay(t, a), await relay(t, b)];
  const path = await link(t, second.address);
  const client = await connect(t, [first.address, path.address]);
  path.upstream = first.address;
  return { client, first, second, path };
}

function skipAMinute(t: TestContext) {
  const now = Date.now;
  t.mock.method(Date, "now", () => now() + 61_000);
}

test("in the steady state a read is one call to each server, for every start", async (t) => {
  const spy = await relay(t, a);
  const path = await link(t, spy.address);
  const client = await connect(t, [path.address, b]);
  // Batches are never joined, so each of these is a call.
  await Promise.all(Array.from({ length: 200 }, (_, start) => client.retrieveMany([start], 1)));
  assert.deepEqual(spy.calls, ["describe", "getTable", ...new Array(200).fill("retrieve")]);
  assert.equal(path.accepted, 1);
});

test("hundreds of reads at once stay within a server's streams", async (t) => {
  let [open, most] = [0, 0];
  const spy = await relay(t, a, {
    retrieve: async (call, honest) => {
      most = Math.max(most, ++open);
      await sleep(300);
      open--;
      reply(call, honest);
    },
  });
  const client = await connect(t, [spy.address, b]);
  // Batches are never joined, so each of these is a call.
  await Promise.all(Array.from({ length: 200 }, () => client.retrieveMany([42], 3)));
  assert.ok(most <= 64);
});

test("after a cut, and after a failed comparison, the servers are compared", async (t) => {
  const { client, first, second, path } = await misled(t);
  path.cut();
  await assert.rejects(client.retrieve(42, 3), same);
  // One query may have left before the client saw the cut.
  await assert.rejects(client.retrieve(42, 3), same);
  assert.ok(first.queries.length <= 1);
  path.upstream = second.address;
  assert.deepEqual(await client.retrieve(42, 3), expected);
});

test("a GOAWAY right after a description lets no query onto the next connection", async (t) => {
  const { client, first, second } = await misled(t);
  second.handlers.retrieve = refuse(status.RESOURCE_EXHAUSTED);
  // The first server's description is held back, so that the GOAWAY comes before any query.
  first.handlers.describe = async (call, honest) => {
    await sleep(300);
    second.goAway();
    await sleep(100);
    reply(call, honest);
  };
  await assert.rejects(client.retrieve(42, 3), same);
  // Two queries of one retrieval would differ in the block alone, which lies in one byte.
  const blanked = first.queries.map((query) => query.with(-20, 0).join());
  assert.equal(new Set(blanked).size, blanked.length);
});

test("a call outlives a GOAWAY, and the next one compares first", async (t) => {
  const { client, first, second } = await misled(t);
  second.handlers.retrieve = (call, honest) => {
    second.goAway();
    reply(call, honest);
  };
  assert.deepEqual(await client.retrieve(42, 3), expected);
  await assert.rejects(client.retrieve(42, 3), same);
  assert.equal(first.queries.length, 1);
});

test("a busy server is compared before each retry, on the connection it has", async (t) => {
  const { client, second } = await misled(t);
  second.calls.length = 0;
  second.handlers.retrieve = (call, honest) =>
    second.queries.length < 3 ? refuse(status.RESOURCE_EXHAUSTED)(call) : reply(call, honest);
  assert.deepEqual(await client.retrieve(42, 3), expected);
  assert.deepEqual(second.calls, ["retrieve", "describe", "retrieve", "describe", "retrieve"]);
});

test("after a minute the servers are compared again", async (t) => {
  const { client, first } = await misled(t);
  skipAMinute(t);
  await assert.rejects(client.retrieve(42, 3), same);
  assert.deepEqual(first.queries, []);
});

test("a connection lost under a call leads to a new retrieval, twice at most", async (t) => {
  const spy = await relay(t, a);
  const path = await link(t, spy.address);
  const client = await connect(t, [path.address, b]);
  spy.handlers.retrieve = (call, honest) =>
    spy.queries.length === 2 ? reply(call, honest) : path.cut();
  assert.deepEqual(await client.retrieve(42, 3), expected);
  await assert.rejects(client.retrieve(42, 3), { name: "ServerError", server: path.address });
  assert.equal(new Set(spy.queries.map((query) => query.toString("hex"))).size, 2 + 3);
});

test("forgotten connections cost one read, and none after a minute's rest", async (t) => {
  const paths = [await link(t, a), await link(t, b)];
  const addresses = paths.map(({ address }) => address);
  const client = await connect(t, addresses, { timeoutMs: 1500 });
  for (const path of paths) path.forget();
  await assert.rejects(client.retrieve(42, 3), /DEADLINE_EXCEEDED/);
  assert.deepEqual(await client.retrieve(42, 3), expected);
  for (const path of paths) path.forget();
  skipAMinute(t);
  assert.deepEqual(await client.retrieve(42, 3), expected);
});

test("downloads that share 1 Mbit/s may take longer than the timeout", async (t) => {
  const { address } = await link(t, a, 125);
  const client = await connect(t, [address, b], { timeoutMs: 1500 });
  const reads = [200, 200, 1].map((count) => client.retrieve(0, count));
  assert.deepEqual(await Promise.all(reads), [data, data, data.slice(0, 1000)]);
});

test("other calls do not hide a stalled one", async (t) => {
  const stalled = await relay(t, a);
  const client = await connect(t, [stalled.address, b], { timeoutMs: 1000 });
  const arrived = new Promise((resolve) => {
    stalled.handlers.retrieve = resolve;
  });
  let over = false;
  const refused = assert.rejects(client.retrieve(0, 1), /DEADLINE_EXCEEDED/).finally(() => {
    over = true;
  });
  await arrived;
  stalled.handlers.retrieve = reply;
  while (!over) await Promise.all([client.retrieve(0, 1), sleep(100)]);
  await refused;
});

test("a client keeps the process alive for its calls, and no longer", async () => {
  const script = `import { Client } from "pcbr";
    const client = await Client.connect(process.argv.slice(1));
    console.log((await client.read(0, 9)).length);`;
  const words = ["--input-type=module", "-e", script, a, b.replace("127.0.0.1", "localhost")];
  const { stdout, stderr } = await promisify(execFile)(process.execPath, words);
  assert.deepEqual([stdout, stderr], ["9\n", ""]);
});
