// A look-up shows the servers nothing about its key: not even whether the table holds it.
import assert from "node:assert/strict";
import { type TestContext, test } from "node:test";
import { fromBinary } from "@bufbuild/protobuf";
import { utf8 } from "../dist/bytes.js";
import * as pb from "../dist/gen/pcbr/v1/pcbr_pb.js";
import { Client, type ConnectOptions, UsageError, VerificationError } from "../dist/index.js";
import { encode, type Handler, relay, reply } from "./relay.js";
import { connect, pack, packFolder, serve } from "./running.js";
import { BLOCK_LENGTH, homeOf, MESSAGE_BYTES, writeTable } from "./table-writer.js";

// Enough messages that a client's first look-ups come with proof pages.
const HOMES = 2200;
const values = new Map<string, Uint8Array>([
  ["empty", new Uint8Array()],
  ["long", new Uint8Array(300).fill(7)],
  ["caf\u00e9 \u{1f600}", utf8("accents")],
]);
for (let n = 0; n < 3000; n++) values.set(`key ${n}`, utf8(`value ${n}`));
const present = [...values.keys()];
const absent = Array.from({ length: 3000 }, (_, n) => `absent ${n}`);

// One message is malformed, and the keys above whose blocks hold it are left alone.
const MALFORMED_HOME = 1500;
const meetsMalformed = (key: string) => {
  const distance = MALFORMED_HOME - homeOf(key, HOMES);
  return distance >= 0 && distance < BLOCK_LENGTH;
};
const sound = (keys: string[]) => keys.filter((key) => !meetsMalformed(key));
const records = writeTable(values, HOMES);
records.writeUInt16LE(MESSAGE_BYTES, (1 + MALFORMED_HOME) * MESSAGE_BYTES);
const { path } = packFolder({ records }, MESSAGE_BYTES);
const [a, b] = await Promise.all([serve(path), serve(path)]);

type Spy = Awaited<ReturnType<typeof relay>>;
const spyOnBoth = (t: TestContext) => Promise.all([relay(t, a), relay(t, b)]);
const addressesOf = (spies: Spy[]) => spies.map((spy) => spy.address);

/** Returns all that a server has seen since the last call, with random bytes as their number. */
function takeView(spy: Spy): string {
  const requests = spy.queries.splice(0).map((sent) => fromBinary(pb.RetrieveRequestSchema, sent));
  return JSON.stringify({ calls: spy.calls.splice(0), requests }, (key, value) => {
    if (key === "seed") return "random";
    if (value instanceof Uint8Array) return value.length;
    return value?.type === "Buffer" ? value.data.length : value;
  });
}

/** Runs a look-up on a new client. Returns its result or error, and what the servers saw. */
async function observe(spies: Spy[], options: ConnectOptions, keys: string | string[]) {
  const client = await Client.connect(addressesOf(spies), options);
  const lookingUp = typeof keys === "string" ? client.lookup(keys) : client.lookupMany(keys);
  const outcome: unknown = await lookingUp.catch((error) => error);
  client.close();
  const { downloadedBytes } = client.traffic;
  return { outcome, seen: [...spies.map(takeView), downloadedBytes].join() };
}

/** Flips one byte of the first answer in every request but the first, which is for the header. */
function lyingAfterHeader(spy: Spy, at: number): Handler {
  return (call, honest) => {
    const responses = honest.map((bytes) => fromBinary(pb.RetrieveResponseSchema, bytes));
    const { data } = responses[0]!.answers[0]!;
    if (spy.queries.length > 1) data[(at + data.length) % data.length]! ^= 1;
    const spoiled = responses.map((response) => encode("retrieve", response));
    reply(call, spoiled);
  };
}

// With regions of 32 messages, only the keys of one region look alike.
const regionOf = (key: string) => Math.floor((1 + homeOf(key, HOMES)) / 32);
const nearLong = (keys: string[]) => keys.filter((key) => regionOf(key) === regionOf("long"));
const SETTINGS: [ConnectOptions, string[], string[]][] = [
  [{}, sound(present), sound(absent)],
  [{ scheme: "keys" }, sound(present), sound(absent)],
  [{ scheme: "shares" }, sound(present), sound(absent)],
  [{ region: 32 * MESSAGE_BYTES }, nearLong(present), nearLong(absent)],
];

for (const [options, hits, misses] of SETTINGS) {
  const singles = [hits[0]!, hits[1]!, misses[0]!];
  const batches = [hits.slice(0, 30), misses.slice(0, 30), Array<string>(30).fill("long")];

  test(`with ${JSON.stringify(options)}, present, absent and repeated keys look alike`, async (t) => {
    const spies = await spyOnBoth(t);
    for (const cases of [singles, batches]) {
      const views = new Set<string>();
      for (const keys of cases) {
        const { outcome, seen } = await observe(spies, options, keys);
        const due = typeof keys === "string" ? values.get(keys) : keys.map((k) => values.get(k));
        assert.deepEqual(outcome, due);
        views.add(seen);
      }
      assert.equal(views.size, 1);
    }
  });

  test(`with ${JSON.stringify(options)}, a lying server fails every key alike`, async (t) => {
    const spies = await spyOnBoth(t);
    const fewKeys = batches.map((keys) => keys.slice(0, 3));
    for (const [cases, at] of [
      [singles, 0],
      [singles, -1],
      [fewKeys, 100],
    ] as const) {
      spies[0].handlers.retrieve = lyingAfterHeader(spies[0], at);
      const views = new Set<string>();
      for (const keys of cases) {
        const { outcome, seen } = await observe(spies, options, keys);
        assert.ok(outcome instanceof VerificationError);
        views.add(`${outcome.message} ${seen}`);
      }
      assert.equal(views.size, 1);
    }
  });
}

test("every key gets its value, in order, as text or as bytes", async (t) => {
  const client = await connect(t, [a, b]);
  const keys = sound([...absent.slice(0, 50), ...present, "long", "LONG", " long", "cafe\u0301"]);
  const due = keys.map((key) => values.get(key));
  assert.deepEqual(await client.lookupMany(keys.values()), due);
  assert.deepEqual(await client.lookupMany([]), []);

  const reused = Buffer.from("caf\u00e9 \u{1f600}");
  const lookingUp = client.lookup(reused);
  reused.fill(0);
  assert.deepEqual(await lookingUp, utf8("accents"));
});

test("the header is read once for each version, and a key asked again is retrieved again", async (t) => {
  const client = await connect(t, [a, b]);
  const messagesRetrieved = () => client.traffic.retrievedBytes / MESSAGE_BYTES;
  await Promise.all([client.lookup("long"), client.lookupMany(["empty"])]);
  await client.lookup("long");
  assert.equal(messagesRetrieved(), 1 + 3 * BLOCK_LENGTH);
  await client.refresh();
  await client.lookup("long");
  assert.equal(messagesRetrieved(), 2 + 4 * BLOCK_LENGTH);
});

test("a header whose retrieval failed or was aborted is asked for again", async (t) => {
  const liar = await relay(t, a, { retrieve: (call) => reply(call, []) });
  const client = await connect(t, [liar.address, b]);
  await assert.rejects(client.lookup("long"), /^ServerError/);
  delete liar.handlers.retrieve;

  const controller = new AbortController();
  const aborted = client.lookup("long", { signal: controller.signal });
  controller.abort(new Error("enough"));
  const next = client.lookup("long");
  await assert.rejects(aborted, /enough/);
  assert.deepEqual(await next, values.get("long"));
});

test("aborting one look-up leaves another that waits for the same header", async (t) => {
  const client = await connect(t, [a, b]);
  const controller = new AbortController();
  const aborted = client.lookupMany(["long"], { signal: controller.signal });
  const kept = client.lookup("long");
  controller.abort(new Error("enough"));
  await assert.rejects(aborted, /enough/);
  assert.deepEqual(await kept, values.get("long"));
});

test("a bad key is refused before anything is sent", async (t) => {
  const spies = await spyOnBoth(t);
  const client = await connect(t, addressesOf(spies));
  const tooLong = ["x".repeat(65_536), "\u00e9".repeat(32_768), new Uint8Array(65_536)];
  for (const bad of ["", new Uint8Array(), "a\ud800", "\udc00a", 7, null, [1], ...tooLong]) {
    await assert.rejects(client.lookup(bad as never), UsageError);
    await assert.rejects(client.lookupMany(["long", bad as never]), UsageError);
  }
  for (const bad of ["long", utf8("long"), 7, undefined]) {
    await assert.rejects(client.lookupMany(bad as never), /^UsageError: lookupMany takes a list/);
  }
  assert.deepEqual(spies[0].queries, []);
  assert.equal(await client.lookup("x".repeat(65_535)), undefined);
});

test("a malformed block is an error, and only after every batch has gone out", async (t) => {
  const spies = await spyOnBoth(t);
  spies[0].handlers.describe = (call, [honest]) => {
    const description = fromBinary(pb.DescribeResponseSchema, honest!);
    description.limits!.maxQueries = 4;
    description.features = [];
    reply(call, [encode("describe", description)]);
  };
  const unlucky = absent.find(meetsMalformed)!;
  const others = sound(present).slice(0, 11);
  const failed = await observe(spies, {}, [unlucky, ...others]);
  const passed = await observe(spies, {}, ["long", ...others]);
  assert.match(String(failed.outcome), /^DatasetError: .* malformed/);
  assert.ok(Array.isArray(passed.outcome));
  assert.equal(failed.seen, passed.seen);
});

test("a dataset of files is no table, even if its messages are shorter than a header", async (t) => {
  const files = pack(300, 4).path;
  const client = await connect(t, await Promise.all([serve(files), serve(files)]));
  await assert.rejects(client.lookup("key"), /^UsageError: .* no table/);
  await assert.rejects(client.lookupMany(["key"]), /^UsageError: .* no table/);
});
