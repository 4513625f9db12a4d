// The schemes by name, carrying on without a server, cancelling, and what a client says of itself.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { type TestContext, test } from "node:test";
import { fromBinary } from "@bufbuild/protobuf";
import { status } from "@grpc/grpc-js";
import * as pb from "../dist/gen/pcbr/v1/pcbr_pb.js";
import { UsageError, VerificationError } from "../dist/index.js";
import { groupsToTry } from "../dist/network/group-search.js";
import { answerOf, encode, type Handler, refuse, relay, reply, replyWithAnswer } from "./relay.js";
import { connect, packFolder, serve } from "./running.js";

const data = new Uint8Array(randomBytes(400_000));
const awkward = ["b/cafe\u0301", "b/tab\t", "both/\u00e9", "both/e\u0301", "c/d/\\x09\n"];
const files = Object.fromEntries([["a", data], ...awkward.map((name) => [name, randomBytes(9)])]);
const dataset = packFolder(files, 16);
const other = packFolder({ a: randomBytes(99) }, 16);
const paths = [dataset.path, dataset.path, dataset.path, other.path];
const [a, b, c, x] = (await Promise.all(paths.map((path) => serve(path)))) as string[];
const pinned = { dataset: dataset.id };

const queriesIn = (requests: Buffer[]) =>
  requests.splice(0).flatMap((bytes) => fromBinary(pb.RetrieveRequestSchema, bytes).queries);
const kindsIn = (requests: Buffer[]) => new Set(queriesIn(requests).map((q) => q.matrix.case));

const lie: Handler = (call, honest) => {
  const answer = answerOf(honest);
  answer[0]! ^= 1;
  replyWithAnswer(call, answer);
};

function warningsIn(t: TestContext) {
  const warn = t.mock.method(console, "warn", () => {});
  return () => warn.mock.calls.map((call) => call.arguments[0]).join("\n");
}

test("keys sends short keys at every level, each with a root of its own", async (t) => {
  const spy = await relay(t, a!);
  const client = await connect(t, [spy.address, b!], { scheme: "keys" });
  for (const offset of [0, 2047, 2047, 399_990]) {
    assert.deepEqual(await client.read(offset, 10), data.slice(offset, offset + 10));
  }
  assert.ok(spy.queries.every((request) => request.length < 1000));
  const keys = queriesIn(spy.queries).map(({ matrix }) => matrix.value as pb.Keys);
  const roots = keys.flatMap(({ start, end }) =>
    [start, end].map((key) => key.slice(1, 16).join()),
  );
  assert.equal(new Set(roots).size, 4 * 3 * 2);
  await assert.rejects(connect(t, [a!, b!, c!], { scheme: "keys" }), /two servers/);
});

test("keys gives way to compact on an older server", async (t) => {
  const warnings = warningsIn(t);
  const older = await relay(t, a!, {
    describe: (call, honest) => {
      const description = fromBinary(pb.DescribeResponseSchema, honest[0]!);
      reply(call, [encode("describe", { ...description, features: [] })]);
    },
  });
  const client = await connect(t, [older.address, b!], { scheme: "keys" });
  assert.deepEqual(await client.read(5, 9), data.slice(5, 14));
  assert.deepEqual(kindsIn(older.queries), new Set(["selection"]));
  assert.match(warnings(), /too old/);
});

test("shares uses buckets only for a batch that the caller built, and drops nobody", async (t) => {
  const spy = await relay(t, a!);
  const client = await connect(t, [spy.address, b!, c!], { ...pinned, scheme: "shares" });
  const offsets = Array.from({ length: 300 }, (_, n) => n * 999);
  const expected = offsets.map((offset) => data.slice(offset, offset + 16));
  assert.deepEqual(await client.readMany(offsets, 16), expected);
  assert.deepEqual(kindsIn(spy.queries), new Set(["buckets"]));
  assert.deepEqual(await Promise.all(offsets.map((offset) => client.read(offset, 16))), expected);
  assert.ok(
    queriesIn(spy.queries).every((q) => q.matrix.case === "selection" && q.subpackets === 1),
  );
  spy.handlers.retrieve = lie;
  await assert.rejects(client.read(0, 1), VerificationError);
  assert.equal(spy.queries.length, 1);
});

test("groups are tried in the Python client's order", () => {
  const order = [...groupsToTry([..."abcd"], 2)].map((group) => group.join(""));
  assert.equal(order.join(" "), "abcd abc abd acd bcd ab ac ad bc bd cd");
  assert.equal([...groupsToTry([..."abcdefghijklmnop"], 2)].length, 257);
});

for (const [fault, handler, tries] of [
  ["lies", lie, 3],
  ["fails", refuse(status.INTERNAL), 1],
] as const) {
  test(`three servers carry on without one that ${fault}, and try it again later`, async (t) => {
    const warnings = warningsIn(t);
    const faulty = await relay(t, a!, { retrieve: handler });
    const client = await connect(t, [faulty.address, b!, c!], pinned);
    for (let n = 0; n < 2; n++) assert.deepEqual(await client.read(5, 9), data.slice(5, 14));
    assert.equal(new Set(faulty.queries.map((query) => query.toString("hex"))).size, tries);
    assert.deepEqual(client.servers, [b, c]);
    assert.match(warnings(), new RegExp(`^pcbr: carrying on without ${faulty.address}: [^\\n]+$`));

    faulty.handlers.retrieve = reply;
    const now = Date.now;
    t.mock.method(Date, "now", () => now() + 61_000);
    await client.read(5, 9);
    assert.equal(client.servers.length, 3);
  });
}

test("a server that is down or lacks the pinned dataset is left out from the start", async (t) => {
  warningsIn(t);
  const down = await relay(t, null, { describe: refuse(status.UNAVAILABLE) });
  const client = await connect(t, [down.address, x!, b!, c!], pinned);
  for (let n = 0; n < 3; n++) assert.deepEqual(await client.read(5, 9), data.slice(5, 14));
  assert.deepEqual([client.servers, down.calls], [[b, c], ["describe"]]);
  await assert.rejects(connect(t, [x!, b!, c!]), /no dataset in common/);
});

test("two liars among three give an error, and never wrong bytes", async (t) => {
  const liars = [await relay(t, a!, { retrieve: lie }), await relay(t, b!)];
  liars[1]!.handlers.retrieve = refuse(status.INTERNAL);
  const client = await connect(t, [...liars.map(({ address }) => address), c!], pinned);
  await assert.rejects(client.read(5, 9), VerificationError);
});

test("a signal ends its call on the server, and no other call", async (t) => {
  const spy = await relay(t, a!);
  const client = await connect(t, [spy.address, b!], pinned);
  const reads = [
    (signal: AbortSignal) => client.read(0, 9, { signal }),
    (signal: AbortSignal) => client.retrieveMany([1, 2], 1, { signal }),
    (signal: AbortSignal) => client.readFile("a", { signal }),
  ];
  for (const read of reads) {
    const reader = new AbortController();
    const cancelled = new Promise((resolve) => {
      spy.handlers.retrieve = (call) => {
        call.on("cancelled", resolve);
        reader.abort();
      };
    });
    await assert.rejects(read(reader.signal), { name: "AbortError" });
    await cancelled;
    await assert.rejects(read(reader.signal), { name: "AbortError" });
  }
  spy.handlers.retrieve = reply;
  assert.deepEqual(await client.read(5, 9), data.slice(5, 14));
  assert.deepEqual([spy.queries.length, spy.calls.lastIndexOf("describe")], [4, 0]);
  await assert.rejects(client.read(0, 9, { signal: {} as AbortSignal }), UsageError);
});

test("the long id comes from the summary, or under a short id from the tables", async (t) => {
  const forger = await relay(t, a!, {
    describe: (call, honest) => {
      const description = fromBinary(pb.DescribeResponseSchema, honest[0]!);
      description.datasets[0]!.summary.reverse();
      reply(call, [encode("describe", description)]);
    },
  });
  assert.equal(await (await connect(t, [a!, b!])).longId(), dataset.longId);
  assert.equal(await (await connect(t, [forger.address, b!], pinned)).longId(), dataset.longId);
});

test("the traffic is counted", async (t) => {
  const first = await relay(t, a!);
  const client = await connect(t, [first.address, b!]);
  await client.retrieve(7, 2);
  const { uploadedBytes, ...others } = client.traffic;
  const proofPages = 2 * 2 * 1024;
  assert.deepEqual(others, {
    downloadedBytes: 2 * (32 + proofPages),
    tableBytes: 0,
    retrievedBytes: 32,
  });
  assert.ok(Math.abs(uploadedBytes - 2 * first.queries[0]!.length) < 30);
});

test("refresh moves to the newest version, and windows keep theirs", async (t) => {
  const serveBoth = () => serve(other.path, "--previous", dataset.path);
  const onlyTheOld: Handler = (call, honest) => {
    const description = fromBinary(pb.DescribeResponseSchema, honest[0]!);
    description.datasets.shift();
    reply(call, [encode("describe", description)]);
  };
  const [one, two] = await Promise.all([serveBoth(), serveBoth()]);
  const upgrading = await relay(t, one, { describe: onlyTheOld });
  const client = await connect(t, [upgrading.address, two]);
  const windows = await client.windows(16);
  upgrading.handlers.describe = reply;
  assert.equal(client.info.id, dataset.id);
  await client.refresh();
  assert.deepEqual([client.info.id, (await client.readFile("a")).length], [other.id, 99]);
  const first = await windows.stream("a", 0, 9).next();
  assert.deepEqual(first.value, data.slice(0, 9));
});
