// Whether a name exists must not show, in any front end, to honest servers or to one that lies.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { type TestContext, test } from "node:test";
import { fromBinary, toBinary } from "@bufbuild/protobuf";
import * as pb from "../dist/gen/pcbr/v1/pcbr_pb.js";
import { type Client, NoSuchFileError, type WindowSetting } from "../dist/index.js";
import { type Handler, relay, reply } from "./relay.js";
import { connect, packFolder, serve } from "./running.js";
import { startWorker } from "./worker.js";

const files: Record<string, Buffer> = {
  "A\u0301\n": randomBytes(20), // at offset 0, like a stand-in
  "a\u0301": randomBytes(40),
  empty: Buffer.of(),
  "face\u{1fae8}": randomBytes(30),
  largest: randomBytes(9000),
  present: randomBytes(50),
  size3500: randomBytes(3500),
  size3501: randomBytes(3501),
};
// An index long enough that a client's first look-ups go by pages.
for (let n = 0; n < 900; n++) files[`folder/${"x".repeat(240)}/${n}`] = Buffer.of();
const { id, longId, path } = packFolder(files, 64);
const [a, b] = (await Promise.all([serve(path), serve(path)])) as [string, string];

/** Each name as it is typed, and its bytes if it is a file. */
const NAMES: [string, Buffer | undefined][] = [
  ["present", files.present],
  ["absent", undefined],
  ["empty", files.empty],
  ["\u00e1", files["a\u0301"]],
  ["face\\xf0\\x9f\\xab\\xa8", files["face\u{1fae8}"]],
  ["folder", undefined],
  ["folder/", undefined],
];
const LONG_NAMES = ["size3500", "size3501", "largest"].map((name): [string, Buffer] => [
  name,
  files[name]!,
]);

/** Gives the bytes, or undefined for a name that is no file. Any other failure is thrown. */
type Read = (name: string) => Promise<Uint8Array | undefined>;
type Open = (t: TestContext, servers: string[], dataset: string) => Promise<Read>;

function ofClient(read: (client: Client, name: string) => Promise<Uint8Array | undefined>): Open {
  return async (t, servers, dataset) => {
    const client = await connect(t, servers, { dataset });
    return (name) =>
      read(client, name).catch((error) => {
        if (error instanceof NoSuchFileError) return undefined;
        throw error;
      });
  };
}

const ofStream = (window: WindowSetting, start: number, length?: number) =>
  ofClient(async (client, name) => {
    const pieces = [];
    for await (const piece of (await client.windows(window)).stream(name, start, length)) {
      pieces.push(piece);
    }
    return Buffer.concat(pieces);
  });

function ofWorker(window: WindowSetting, range?: string, method = "GET"): Open {
  return async (t, servers, dataset) => {
    const ask = startWorker(t, servers, { dataset, window });
    return async (name) => {
      const response = await ask(name, { method, headers: range ? { range } : {} });
      if (response.status === 404) return undefined;
      if (response.status === 416) return Buffer.of();
      if (!response.ok) throw new Error(`${response.status} ${await response.text()}`);
      return new Uint8Array(await response.arrayBuffer());
    };
  };
}

interface FrontEnd {
  open: Open;
  /** The part of a file that it gives, as the arguments of `subarray`. */
  part: [start: number, end?: number];
  /** The queries for messages in each call that has any. */
  batches: number[];
  /** An open-ended read shows the size of a file that is longer than a window. */
  showsLength?: boolean;
}

const stat = ofClient(async (client, name) => (await client.stat(name)) && Buffer.of());
const FRONT_ENDS: Record<string, FrontEnd> = {
  stat: { open: stat, part: [0, 0], batches: [] },
  readFile: { open: ofClient((client, name) => client.readFile(name)), part: [0], batches: [1] },
  "stream, to the end": { open: ofStream(1000, 0), part: [0], batches: [1], showsLength: true },
  "stream, of an endless length": {
    open: ofStream(1000, 0, 2 ** 40),
    part: [0],
    batches: [1],
    showsLength: true,
  },
  "stream, across windows": { open: ofStream(1000, 10, 1000), part: [10, 1010], batches: [2] },
  "stream, over a file's end": {
    open: ofStream(1000, 3500, 5000),
    part: [3500, 8500],
    batches: [6],
  },
  "stream, past every end": { open: ofStream(1000, 9500, 5000), part: [0, 0], batches: [1] },
  "stream, adaptive": { open: ofStream("adaptive", 10, 700), part: [10, 710], batches: [1] },
  "worker, HEAD": { open: ofWorker(1000, undefined, "HEAD"), part: [0, 0], batches: [] },
  "worker, GET": { open: ofWorker(undefined), part: [0], batches: [1] },
  "worker, open range": {
    open: ofWorker(1000, "bytes=5-"),
    part: [5],
    batches: [1],
    showsLength: true,
  },
  "worker, range": { open: ofWorker(1000, "bytes=0-2999"), part: [0, 3000], batches: [3] },
  "worker, suffix": { open: ofWorker(1000, "bytes=-600"), part: [-600], batches: [1] },
  "worker, adaptive": { open: ofWorker("adaptive", "bytes=10-709"), part: [10, 710], batches: [1] },
};

const queriesOf = (request: Buffer) => fromBinary(pb.RetrieveRequestSchema, request).queries;
const forMessages = (request: Buffer) => queriesOf(request).filter(({ array }) => !array).length;

/** Corrupts the answer to the Retrieve call of that number. */
function lyingIn(number: number): Handler {
  let calls = 0;
  return (call, honest) => {
    const responses = honest.map((bytes) => fromBinary(pb.RetrieveResponseSchema, bytes));
    if (calls++ === number) responses[0]!.answers[0]!.data[0]! ^= 1;
    reply(
      call,
      responses.map((response) => toBinary(pb.RetrieveResponseSchema, response)),
    );
  };
}

/** A new client's read of one name: how it ends, and all that one server sees of it. */
async function observe(t: TestContext, open: Open, dataset: string, name: string, lie?: number) {
  const spy = await relay(t, a, lie === undefined ? {} : { retrieve: lyingIn(lie) });
  const read = await open(t, [spy.address, b], dataset);
  const outcome = await read(name).catch(String);
  const shapes = spy.queries.map((request) =>
    queriesOf(request).map(({ array, matrix }) => [
      array,
      (matrix.value as pb.Selection).blockLength,
    ]),
  );
  const view = { calls: spy.calls, shapes, bytes: spy.queries.map(({ length }) => length) };
  return { outcome, view, batches: spy.queries.map(forMessages).filter(Boolean) };
}

for (const [label, { open, part, batches, showsLength }] of Object.entries(FRONT_ENDS)) {
  test(`${label}: every name makes the same calls, and a lie the same error`, async (t) => {
    for (const dataset of [longId, id]) {
      const usual = await observe(t, open, dataset, "present");
      assert.deepEqual(usual.batches, batches);
      assert.equal(usual.view.shapes.length > batches.length, dataset === longId);
      for (const [name, content] of showsLength ? NAMES : [...NAMES, ...LONG_NAMES]) {
        const { outcome, view } = await observe(t, open, dataset, name);
        assert.deepEqual(outcome && Buffer.from(outcome), content?.subarray(...part), name);
        assert.deepEqual(view, usual.view, name);
      }
      // Under the long id the first call is the look-up, and the last is for data.
      const lastCall = usual.view.shapes.length - 1;
      const lies = new Set(lastCall < 0 ? [] : [0, lastCall]);
      for (const lie of lies) {
        const failed = await observe(t, open, dataset, "present", lie);
        assert.match(`${failed.outcome}`, /^(VerificationError:|Error: 502) the answers failed/);
        for (const [name] of NAMES.slice(1)) {
          assert.deepEqual(await observe(t, open, dataset, name, lie), failed, name);
        }
      }
    }
  });
}

test("all spellings of a name share their windows, whether or not it exists", async (t) => {
  for (const spellings of [
    ["face\u{1fae8}", "face\\xf0\\x9f\\xab\\xa8"],
    ["none\u{1fae8}", "none\\xf0\\x9f\\xab\\xa8"],
    ["a\u0301", "./\u00e1"],
    ["e\u0301", "./\u00e9"],
  ]) {
    const spy = await relay(t, a);
    const read = await ofWorker(1000)(t, [spy.address, b], longId);
    for (const name of spellings) await read(name);
    assert.equal(spy.queries.filter(forMessages).length, 1, spellings[0]);
  }
});

test("a stand-in's window is never taken for a file's", async (t) => {
  const read = await ofWorker(1000)(t, [a, b], id);
  assert.equal(await read("\u00c1\\x0a"), undefined);
  assert.deepEqual(await read("A\u0301\n"), new Uint8Array(files["A\u0301\n"]!));
});

test("by size class, an absent name draws a file's class, and each client its own", async (t) => {
  const sized = packFolder({ small: randomBytes(64), large: randomBytes(1024) }, 64);
  const servers = await Promise.all([serve(sized.path), serve(sized.path)]);
  const draws = [];
  for (const _ of [0, 1]) {
    const spy = await relay(t, servers[0]);
    const client = await connect(t, [spy.address, servers[1]]);
    for (let n = 0; n < 40; n++) {
      await assert.rejects(client.readFile(`${n}`, { sizeClass: true }), NoSuchFileError);
    }
    const lengths = spy.queries.map(
      (request) => (queriesOf(request)[0]!.matrix.value as pb.Selection).blockLength,
    );
    assert.deepEqual(new Set(lengths), new Set([2, 17]));
    draws.push(lengths);
    for (const name of ["small", "absent"]) {
      spy.handlers.retrieve = lyingIn(0);
      await assert.rejects(client.readFile(name, { sizeClass: true }), /^VerificationError/);
    }
  }
  assert.notDeepEqual(draws[0], draws[1]);
});

test("under a short pin, both tables are fetched and parsed before any query", async (t) => {
  const spy = await relay(t, a);
  const client = await connect(t, [spy.address, b], { dataset: id });
  assert.deepEqual(spy.calls.splice(0), ["describe", "getTable", "getTable"]);
  // Parsing decodes every name.
  const decode = t.mock.method(TextDecoder.prototype, "decode");
  await client.readFile("present");
  assert.ok(decode.mock.callCount() < 10);
  assert.deepEqual(spy.calls, ["retrieve"]);
});
