// What many small reads cost: joined reads, remembered names, whole files and the whole dataset.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { type TestContext, test } from "node:test";
import { fromBinary } from "@bufbuild/protobuf";
import { WindowCache } from "../dist/files/window-cache.js";
import { WindowPlanner } from "../dist/files/window-plan.js";
import * as pb from "../dist/gen/pcbr/v1/pcbr_pb.js";
import { NoSuchFileError, UsageError, type Windows } from "../dist/index.js";
import { Joiner } from "../dist/retrieval/joiner.js";
import { relay } from "./relay.js";
import { connect, packFolder, serve } from "./running.js";

const files: Record<string, Buffer> = { big: randomBytes(300_000) };
// An index long enough that look-ups go by pages. Nearly every absent name draws these files' class.
for (let n = 0; n < 900; n++) files[`folder/${"x".repeat(240)}/${n}`] = randomBytes(200);
const { id, longId, path } = packFolder(files, 64);
const [a, b] = (await Promise.all([serve(path), serve(path)])) as [string, string];

/** A client, and what gives the block lengths of messages in each call since it was last asked. */
async function watched(t: TestContext, dataset: string) {
  const spy = await relay(t, a);
  const client = await connect(t, [spy.address, b], { dataset, scheme: "compact" });
  const lengthsIn = (request: Buffer) =>
    fromBinary(pb.RetrieveRequestSchema, request)
      .queries.filter(({ array }) => !array)
      .map(({ matrix }) => (matrix.value as pb.Selection).blockLength);
  return { client, calls: () => spy.queries.splice(0).map(lengthsIn) };
}

async function read(windows: Windows, name: string, start = 0, length?: number) {
  const pieces = [];
  try {
    for await (const piece of windows.stream(name, start, length)) pieces.push(piece);
  } catch (error) {
    if (error instanceof NoSuchFileError) return undefined;
    throw error;
  }
  return Buffer.concat(pieces);
}

test("fifty reads are one call, and a bad one fails alone", async (t) => {
  const { client, calls } = await watched(t, id);
  const offsets = Array.from({ length: 50 }, (_, n) => n * 999);
  const reading = offsets.map((offset) => client.read(offset, 64));
  await assert.rejects(client.retrieve(client.info.messages, 2), UsageError);
  const expected = offsets.map((at) => new Uint8Array(files.big!.subarray(at, at + 64)));
  assert.deepEqual(await Promise.all(reading), expected);
  assert.deepEqual(calls(), [new Array(50).fill(2)]);
});

test("a withdrawn read leaves its group, and only the last calls off a batch", async () => {
  const sent: { starts: number[]; signal: AbortSignal }[] = [];
  const joiner = new Joiner<number>({
    blocksPerBatch: () => 3,
    send: (blocks, signal) => {
      sent.push({ starts: blocks.map(({ start }) => start), signal });
      return new Promise(() => {});
    },
  });
  const join = (start: number) => {
    const reader = new AbortController();
    const rejected = assert.rejects(joiner.join([{ start, count: 1 }], reader.signal), /Abort/);
    return () => {
      reader.abort();
      return rejected;
    };
  };
  const first = join(0);
  const early = join(1)();
  const others = [join(2), join(3)];
  await Promise.all([early, ...others.map((withdraw) => withdraw())]);
  assert.deepEqual(sent[0]!.starts, [0, 2, 3]);
  assert.ok(!sent[0]!.signal.aborted);
  await first();
  assert.ok(sent[0]!.signal.aborted);
});

test("a repeated name skips its look-up as the windows allow, present or not", async (t) => {
  for (const name of ["big", "absent"]) {
    for (const window of [64, "adaptive"] as const) {
      const { client, calls } = await watched(t, longId);
      const windows = await client.windows(window);
      for (let n = 0; n < 10; n++) await read(windows, name, 0, 10);
      assert.deepEqual(calls(), [[], [2]]);
      await read(windows, name, 6400, 10);
      assert.deepEqual(calls(), window === "adaptive" ? [[2]] : [[], [2]]);
      await client.stat(name);
      assert.deepEqual(calls(), [[]]);
    }
  }
});

test("a whole small file is one block, and an absent name that of a file", async (t) => {
  const { client, calls } = await watched(t, id);
  const windows = await client.windows("adaptive");
  const small = Object.keys(files)[1]!;
  assert.deepEqual(await read(windows, small), files[small]);
  assert.deepEqual(calls(), [[5]]);
  assert.deepEqual(await read(windows, "big"), files.big);
  assert.deepEqual(calls(), [[4689]]);
  assert.equal(await read(windows, "absent"), undefined);
  assert.match(JSON.stringify(calls()), /^\[\[(5|4689)\]\]$/);
  await read(windows, "absent");
  assert.deepEqual(calls(), []);
});

test("blocks that cost more than the dataset are cut from it", async (t) => {
  const { client, calls } = await watched(t, id);
  const offsets = [0, 1, 70, 999, 5000, 7777];
  const expected = offsets.map((at) => new Uint8Array(files.big!.subarray(at, at + 200_000)));
  assert.deepEqual(await client.readMany(offsets, 200_000), expected);
  assert.deepEqual(await Promise.all(offsets.map((at) => client.read(at, 200_000))), expected);
  assert.deepEqual(calls(), [[client.info.messages], [client.info.messages]]);
  await client.readMany(offsets.slice(3), 200_000);
  assert.deepEqual(calls(), [[3126, 3126, 3126]]);
});

test("look-ups that arrive together share calls, and each gets its own answer", async (t) => {
  const { client, calls } = await watched(t, longId);
  const names = ["big", "absent", Object.keys(files)[1]!];
  const found = await Promise.all(names.map((name) => client.stat(name)));
  assert.deepEqual(
    found.map((file) => file?.size),
    [300_000, undefined, 200],
  );
  // Under load the names' hashes may be ready too far apart for one group.
  assert.ok([1, 2].includes(calls().length));
});

test("a whole file begins at the step of its size class, and a player's at the bottom", () => {
  const dataset = { dataBytes: 2 ** 30, messageBytes: 1000 };
  const planner = new WindowPlanner("adaptive", dataset, 2 ** 30);
  const firstSize = (fileSize: number, mayStopEarly = false) => {
    const [first] = planner.plan(new WindowCache(() => assert.fail()), "file", fileSize, {
      start: 0,
      mayStopEarly,
    });
    return first!.spans[0]!.size;
  };
  assert.deepEqual([firstSize(512), firstSize(900), firstSize(1024)], [1000, 4000, 4000]);
  assert.deepEqual([firstSize(2 ** 29), firstSize(2 ** 29, true)], [2 ** 22, 1000]);
});

test("a file's last bytes wait for the groups of windows past its end", async (t) => {
  const { client, calls } = await watched(t, id);
  const stream = (await client.windows(1)).stream(`folder/${"x".repeat(240)}/0`, 199, 1030);
  for await (const piece of stream) if (piece.length > 0) break;
  assert.equal(calls().flat().length, 1030);
});
