// Names, proofs, batches and windows, through real servers.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { type TestContext, test } from "node:test";
import { fromBinary, toBinary } from "@bufbuild/protobuf";
import { indexFinder, parseIndex } from "../dist/files/listing.js";
import { resolve } from "../dist/files/spellings.js";
import * as pb from "../dist/gen/pcbr/v1/pcbr_pb.js";
import {
  type ConnectOptions,
  DatasetError,
  NoSuchFileError,
  UsageError,
  VerificationError,
} from "../dist/index.js";
import { relay, reply } from "./relay.js";
import { connect, packFolder, serve } from "./running.js";

const files: Record<string, Buffer> = {
  big: randomBytes(3000),
  "cafe\u0301": Buffer.from("nfd"),
  empty: Buffer.of(),
};
for (let n = 0; n < 1700; n++)
  files[`folder/${"x".repeat(200)}/${1000 + n}`] = randomBytes(n % 200);
const data = new Uint8Array(Buffer.concat(Object.values(files)));
const { id, longId, path } = packFolder(files, 16);
const [a, b, c] = (await Promise.all([0, 1, 2].map(() => serve(path)))) as [string, string, string];

async function watched(t: TestContext, others = [b], options?: ConnectOptions) {
  const spy = await relay(t, a);
  const client = await connect(t, [spy.address, ...others], options);
  const sent = () =>
    spy.queries.splice(0).map((bytes) => fromBinary(pb.RetrieveRequestSchema, bytes).queries);
  const arrays = () => sent().map((queries) => queries.map(({ array }) => array));
  return { spy, client, sent, arrays };
}

const flipping =
  (query: number, at: number) => (call: Parameters<typeof reply>[0], honest: Buffer[]) => {
    const responses = honest.map((bytes) => fromBinary(pb.RetrieveResponseSchema, bytes));
    const { data } = responses.flatMap(({ answers }) => answers)[query]!;
    data[at % data.length]! ^= 1;
    reply(
      call,
      responses.map((response) => toBinary(pb.RetrieveResponseSchema, response)),
    );
  };

test("a first read needs no table, unless the short id is pinned", async (t) => {
  for (const dataset of [undefined, longId, id]) {
    const { spy, client, arrays } = await watched(t, [b, c], dataset ? { dataset } : {});
    assert.deepEqual(await client.read(70_001, 40), data.slice(70_001, 70_041));
    assert.deepEqual(arrays(), [dataset === id ? [0] : [0, 1, 2]]);
    assert.equal(spy.calls.includes("getTable"), dataset === id);
  }
  await assert.rejects(connect(t, [a, b], { dataset: `${id}-${id}` }), DatasetError);
});

test("one server's other summary means whole tables", async (t) => {
  const liar = await relay(t, a, {
    describe: (call, [honest]) => {
      const description = fromBinary(pb.DescribeResponseSchema, honest!);
      description.datasets[0]!.summary[100]! ^= 1;
      reply(call, [toBinary(pb.DescribeResponseSchema, description)]);
    },
  });
  const client = await connect(t, [liar.address, b]);
  assert.deepEqual(await client.read(5, 9), data.slice(5, 14));
  assert.ok(liar.calls.includes("getTable"));
});

test("every name makes the same calls, present or not", async (t) => {
  const { spy, client } = await watched(t);
  const views = new Set<string>();
  const wanted = { big: files.big, "caf\u00e9": files["cafe\u0301"], "/empty": files.empty };
  for (const [name, content] of Object.entries({
    ...wanted,
    absent: undefined,
    folder: undefined,
  })) {
    if (content) assert.deepEqual(await client.readFile(name), new Uint8Array(content));
    else await assert.rejects(client.readFile(name), NoSuchFileError);
    views.add(`${spy.queries.splice(0).map(({ length }) => length)}`);
  }
  assert.ok(views.size === 1 && !spy.calls.includes("getTable"));
  assert.equal((await client.files()).length, 1703);
  assert.deepEqual(await client.stat("caf\u00e9"), { name: "cafe\u0301", offset: 3000, size: 3 });
  assert.deepEqual(await client.readFile("empty", { sizeClass: true }), new Uint8Array());
});

test("a wrong bit at any level fails, whatever the block or the name", async (t) => {
  const { spy, client } = await watched(t);
  for (const query of [0, 1, 2]) {
    spy.handlers.retrieve = flipping(query, 1000);
    for (const start of [0, 9000])
      await assert.rejects(client.retrieve(start, 2), VerificationError);
    spy.handlers.retrieve = flipping(2 * query + 1, 1000);
    for (const name of ["big", "absent"])
      await assert.rejects(client.stat(name), VerificationError);
  }
});

test("a batch is four tables, alike for every set, and every row is checked", async (t) => {
  for (const others of [[b], [b, c]]) {
    const { client, sent } = await watched(t, others, { dataset: id });
    for (const start of [(n: number) => n * 19, () => 7, (n: number) => n]) {
      const starts = Array.from({ length: 500 }, (_, n) => start(n));
      const expected = starts.map((at) => data.slice(16 * at, 16 * at + 48));
      assert.deepEqual(await client.retrieveMany(starts, 3), expected);
      const shapes = sent().map((all) =>
        all.map(({ matrix }) => matrix.case === "buckets" && matrix.value.buckets),
      );
      assert.deepEqual(shapes, [[434, 434, 434, 434]]);
    }
    for (const table of [0, 3]) {
      const lied = await watched(t, others, { dataset: id });
      lied.spy.handlers.retrieve = flipping(table, 333);
      const reading = lied.client.retrieveMany(new Array(500).fill(7), 3);
      if (others.length === 1) {
        await assert.rejects(reading, VerificationError);
      } else {
        const warn = t.mock.method(console, "warn", () => {}).mock;
        assert.deepEqual(await reading, new Array(500).fill(data.slice(16 * 7, 16 * 10)));
        assert.match(warn.calls[0]!.arguments[0], new RegExp(`without ${lied.spy.address}`));
        warn.restore();
      }
    }
  }
  const { client, sent } = await watched(t, [b], { scheme: "compact" });
  const offsets = Array.from({ length: 300 }, (_, n) => n * 600);
  assert.deepEqual(
    await client.readMany(offsets, 20),
    offsets.map((at) => data.slice(at, at + 20)),
  );
  assert.ok(
    sent()
      .flat()
      .every(({ matrix }) => matrix.case === "selection"),
  );
});

test("windows have one length, or climb by a run's length, even past the end", async (t) => {
  const { client, sent } = await watched(t, [b], { dataset: id });
  const file = (await client.stat("big"))!;
  const lengths = () =>
    sent()
      .flat()
      .map((query) => (query.matrix.value as pb.Selection).blockLength)
      .sort((x, y) => x - y);
  for (const [window, start, length, blocks] of [
    [160, 170, 300, [11, 11]],
    [160, 9000, 5, [11]],
    ["adaptive", 33, 10, [2]],
    ["adaptive", 9000, 60, [5]],
    ["adaptive", 7, undefined, [2, 5, 17, 65, 189, 189]],
  ] as const) {
    const pieces = [];
    for await (const piece of (await client.windows(window)).stream(file, start, length))
      pieces.push(piece);
    assert.deepEqual(Buffer.concat(pieces), files.big!.subarray(start, length && start + length));
    await client.retrieve(0, 999);
    await client.retrieve(0, 999);
    assert.deepEqual(lengths(), [...blocks, 999, 999]);
  }
});

test("a group of windows goes out in as few batches as their limits allow", async (t) => {
  const { client, sent } = await watched(t, [b], { dataset: id, scheme: "compact" });
  const pieces = [];
  for await (const piece of (await client.windows(8)).stream("big", 0, 3000)) pieces.push(piece);
  assert.deepEqual(Buffer.concat(pieces), files.big);
  assert.deepEqual(
    sent().map((queries) => queries.length),
    [256, 119],
  );
});

test("a reader may change its pieces, and no file's end costs a second window", async (t) => {
  const { client, sent } = await watched(t, [b], { dataset: id });
  const [file, windows] = [(await client.stat("big"))!, await client.windows()];
  for await (const piece of windows.stream(file, 0)) piece.fill(0);
  assert.deepEqual((await windows.stream(file, 0).next()).value, new Uint8Array(files.big!));
  assert.ok((await windows.stream(file, file.size).next()).done);
  assert.equal(sent().length, 1);
  await assert.rejects(windows.stream(undefined as never, 0).next(), UsageError);
});

test("an absent name has one size class, however it is spelt", async (t) => {
  const { client, sent } = await watched(t, [b], { dataset: id });
  for (let n = 0; n < 8; n++) {
    for (const name of [`th\u00e9${n}`, `./the\u0301${n}`, `/th\u00e9${n}`])
      await assert.rejects(client.readFile(name, { sizeClass: true }), NoSuchFileError);
    const lengths = sent().map(([query]) => (query!.matrix.value as pb.Selection).blockLength);
    assert.equal(new Set(lengths).size, 1);
  }
});

test("a name as it is stored wins over one that prints the same", () => {
  const names = [Buffer.from("\\xff"), Buffer.of(0xfe), Buffer.of(0xff)];
  const entries = names.map((name) => Buffer.of(1, 0, 0, 0, 0, 0, 0, 0, name.length, 0, ...name));
  const find = indexFinder(parseIndex(Buffer.concat(entries), 3));
  assert.deepEqual(resolve("\\xff", find), { name: "\\xff", offset: 0, size: 1 });
  assert.deepEqual(resolve("\\xfe", find), { name: "\\xfe", offset: 1, size: 1 });
});

test("importing the browser's entry point leaves Node its transport", async (t) => {
  await import("../dist/browser.js");
  assert.equal((await connect(t, [a, b])).info.id, id);
});
