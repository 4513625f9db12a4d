// Under regions the servers learn which region is read, and nothing about the place inside it.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { type TestContext, test } from "node:test";
import { fromBinary, toBinary } from "@bufbuild/protobuf";
import { concat } from "../dist/bytes.js";
import { WindowCache } from "../dist/files/window-cache.js";
import { WindowPlanner, type WindowSetting } from "../dist/files/window-plan.js";
import * as pb from "../dist/gen/pcbr/v1/pcbr_pb.js";
import { Client, type ConnectOptions, NoSuchFileError, VerificationError } from "../dist/index.js";
import { checkOptions } from "../dist/options.js";
import { layOut } from "../dist/retrieval/layout.js";
import { Grid } from "../dist/schemes/regions.js";
import { encode, type Handler, relay, reply } from "./relay.js";
import { connect, packFolder, serve } from "./running.js";
import { startWorker } from "./worker.js";

const MIB = 2 ** 20;
// These give two levels of proof pages, and 69 regions of 32 messages. The last has 37.
const MESSAGES = 2213;
const MESSAGE_BYTES = 16;
const region = 32 * MESSAGE_BYTES;
const data = new Uint8Array(randomBytes(MESSAGES * MESSAGE_BYTES));
// An index long enough that a client's first look-ups go by name pages.
const nameOf = (n: number) => `${"x".repeat(200)}/${String(n).padStart(4, "0")}`;
const fileAt = (n: number) => data.subarray(32 * n, 32 * (n + 1));
const files: Record<string, Uint8Array> = {};
for (let n = 0; 32 * n < data.length; n++) files[nameOf(n)] = fileAt(n);
// Enough name pages for two regions, if they had any.
for (let n = 0; n < 3500; n++) files[`empty/${n}`] = new Uint8Array();
const { id, path } = packFolder(files, MESSAGE_BYTES);
const [a, b, limited] = await Promise.all([
  serve(path),
  serve(path),
  serve(path, "--max-region", "1KiB"),
]);

const numbers = (first: number, stop: number) =>
  Array.from({ length: stop - first }, (_, n) => first + n);
const blockAt = (start: number, count: number) =>
  data.subarray(start * MESSAGE_BYTES, (start + count) * MESSAGE_BYTES);

type Spy = Awaited<ReturnType<typeof relay>>;

/** Returns the queries of each request since the last call. */
function takeRequests(spy: Spy): pb.Query[][] {
  return spy.queries.splice(0).map((bytes) => fromBinary(pb.RetrieveRequestSchema, bytes).queries);
}

/** Returns all that a server has seen since the last call, with random bytes as their number. */
function takeView(spy: Spy): string {
  const seen = { calls: spy.calls.splice(0), requests: takeRequests(spy) };
  return JSON.stringify(seen, (key, value) => {
    if (key === "seed") return "random";
    if (value instanceof Uint8Array) return value.length;
    return value?.type === "Buffer" ? value.data.length : value;
  });
}

function coverage({ array, extent }: pb.Query): string {
  return extent ? `${array}: ${extent.first}+${extent.count}` : `${array}: all`;
}

const takeCoverage = (spy: Spy) => takeRequests(spy).map((queries) => queries.map(coverage));

/** Uses a new client, which has not yet spent enough on proof pages to download the digests. */
async function withClient<Result>(
  servers: string[],
  options: ConnectOptions,
  use: (client: Client) => Promise<Result>,
) {
  const client = await Client.connect(servers, options);
  return use(client).finally(() => client.close());
}

function describing(change: (description: pb.DescribeResponse) => void): Handler {
  return (call, [honest]) => {
    const description = fromBinary(pb.DescribeResponseSchema, honest!);
    change(description);
    reply(call, [encode("describe", description)]);
  };
}

const withoutExtents = describing((description) => {
  description.features = description.features.filter((feature) => feature !== pb.Feature.EXTENTS);
});

/** Flips one byte of the answer to one query, if the request has that many. */
function corrupting(query: number, at: number): Handler {
  return (call, honest) => {
    const responses = honest.map((bytes) => fromBinary(pb.RetrieveResponseSchema, bytes));
    const piece = responses.flatMap(({ answers }) => answers).find((each) => each.query === query);
    if (piece) piece.data[(at + piece.data.length) % piece.data.length]! ^= 1;
    reply(
      call,
      responses.map((response) => toBinary(pb.RetrieveResponseSchema, response)),
    );
  };
}

const spyOnBoth = (t: TestContext) => Promise.all([relay(t, a), relay(t, b)]);

test("a region is a number of bytes, or a size as people type it", () => {
  for (const [typed, bytes] of [
    [1, 1],
    ["64MiB", 64 * MIB],
    [" 64 mib\r\n", 64 * MIB],
    ["64M", 64 * MIB],
    ["64\u00a0MB", 64e6],
    ["4.1 MB", 4_100_000],
    ["1.5GiB", 1536 * MIB],
    ["1,048,576 bytes", MIB],
    ["1_000", 1000],
    [undefined, undefined],
  ] as const) {
    assert.equal(checkOptions({ region: typed }).regionBytes, bytes);
  }
  for (const bad of [0, -1, 1.5, NaN, Infinity, true, null, {}, "", "0", "big", "0.5", "1,5 MB"]) {
    assert.throws(() => checkOptions({ region: bad as never }), /^UsageError: region must be/);
  }
});

test("every level of a block lies in its extent, and has a form that follows from the region", () => {
  for (const messages of [1, 31, 63, 64, 65, 1024, 1025, 2111, 4200]) {
    const levels = [messages, messages / 32, messages / 1024].map((count, array) => ({
      array,
      messages: Math.ceil(count),
      messageBytes: 1,
    }));
    const tree = { levels, top: new Uint8Array() };
    for (const [count, size] of [
      [1, 32],
      [2, 32],
      [4, 32],
      [5, 64],
      [34, 512],
    ] as const) {
      const grid = new Grid(levels[0]!, 1, count);
      const forms = new Set<string>();
      for (let start = 0; start + count <= messages; start++) {
        const laidOut = layOut(tree, grid, [{ start, count }])[0]!.levels;
        for (const { extent, blocks } of laidOut) {
          const from = blocks[0]!.start - (extent.first ?? 0);
          assert.ok(from >= 0 && from + blocks[0]!.count <= extent.messages);
        }
        forms.add(JSON.stringify(laidOut.map(({ extent, blocks }) => [extent, blocks[0]!.count])));
      }
      if (count <= messages) assert.equal(forms.size, Math.max(1, Math.floor(messages / size)));
    }
  }
});

/** Every start of a block of three in some regions, and what the queries for it cover. */
const REGIONS: [number[], string[]][] = [
  [numbers(0, 32), ["0: 0+34", "1: 0+2", "2: 0+1"]],
  [numbers(992, 1024), ["0: 992+34", "1: 31+2", "2: 0+2"]],
  [numbers(2176, MESSAGES - 2), ["0: 2176+37", "1: 68+2", "2: 2+1"]],
];
const bordersOf = (starts: number[]) => [starts[0]!, starts.at(-3)!, starts.at(-1)!];

for (const scheme of ["compact", "shares", "keys"] as const) {
  test(`with ${scheme}, each server sees the same calls for all starts of a region`, async (t) => {
    const spies = await spyOnBoth(t);
    const servers = spies.map((spy) => spy.address);
    for (const [starts, covered] of REGIONS) {
      const views = new Set<string>();
      for (const start of scheme === "compact" ? starts : bordersOf(starts)) {
        const block = await withClient(servers, { region, scheme }, (client) =>
          client.retrieve(start, 3),
        );
        assert.deepEqual(block, blockAt(start, 3));
        const { queries } = fromBinary(pb.RetrieveRequestSchema, spies[0].queries[0]!);
        assert.deepEqual(queries.map(coverage), covered);
        views.add(spies.map(takeView).join());
      }
      assert.equal(views.size, 1);
    }
  });
}

test("a corrupted byte in any level fails every start of a region alike", async (t) => {
  const liar = await relay(t, a);
  for (const [starts] of REGIONS) {
    for (const [level, at] of [
      [0, 0],
      [1, -1],
      [2, 0],
    ] as const) {
      liar.handlers.retrieve = corrupting(level, at);
      const outcomes = new Set<string>();
      for (const start of bordersOf(starts)) {
        const error = await withClient([liar.address, b], { region }, (client) =>
          client.retrieve(start, 3),
        ).catch((error) => error);
        assert.ok(error instanceof VerificationError);
        outcomes.add(error.message + takeView(liar));
      }
      assert.equal(outcomes.size, 1);
    }
  }
});

test("a batch goes by ascending region, in one request with one verdict", async (t) => {
  const spy = await relay(t, a);
  const retrieve = (starts: number[]) =>
    withClient([spy.address, b], { region }, (client) => client.retrieveMany(starts, 3));
  const starts = [2210, 31, 1000, 0];
  assert.deepEqual(
    await retrieve(starts),
    starts.map((start) => blockAt(start, 3)),
  );
  const [first, middle, last] = REGIONS.map(([, covered]) => covered);
  const twice = first!.flatMap((level) => [level, level]);
  assert.deepEqual(takeCoverage(spy), [[...twice, ...middle!, ...last!]]);
  for (const query of [0, 6, 11]) {
    spy.handlers.retrieve = corrupting(query, 0);
    await assert.rejects(retrieve(starts), VerificationError);
  }
});

test("many blocks of a region go as buckets of its extent, with two servers or three", async (t) => {
  const spy = await relay(t, a);
  const starts = numbers(0, 600).map((n) => (n % 2 ? 992 : 2176) + (n % 31));
  for (const [scheme, others] of [
    ["auto", [b]],
    ["auto", [b, limited]],
    ["shares", [b, limited]],
  ] as const) {
    const client = await connect(t, [spy.address, ...others], { region, scheme, dataset: id });
    assert.deepEqual(
      await client.retrieveMany(starts, 2),
      starts.map((start) => blockAt(start, 2)),
    );
    assert.equal(client.servers.length, 1 + others.length);
    const sent = takeRequests(spy)
      .flat()
      .map((query) => `${query.matrix.case} ${coverage(query)}`);
    assert.deepEqual([...new Set(sent)], ["buckets 0: 992+33", "buckets 0: 2176+37"]);
  }
});

test("a server's limit neither turns regions on nor shrinks them", async (t) => {
  const spy = await relay(t, limited);
  const servers = [spy.address, b];
  const problem = /^UsageError: .* at most 127 messages, not \d+: set region to at most 1024 bytes/;
  for (const asked of [undefined, 2048]) {
    const client = await connect(t, servers, { region: asked });
    await assert.rejects(client.retrieve(0, 1), problem);
    assert.equal(client.region, asked);
  }
  const client = await connect(t, servers, { region: "1KiB" });
  await assert.rejects(client.retrieve(0, 9), problem);
  assert.deepEqual(spy.queries, []);
  assert.deepEqual(await client.retrieve(2205, 8), blockAt(2205, 8));
  assert.equal(takeCoverage(spy)[0]![0], "0: 2112+101");
});

test("a limit that only the last region exceeds fails a read of any region", async (t) => {
  const describe = describing(({ limits }) => {
    limits!.maxExtentMessages = 36;
  });
  const spy = await relay(t, a, { describe });
  const client = await connect(t, [spy.address, b], { region });
  await assert.rejects(client.retrieve(0, 1), /at most 36 messages, not 37/);
  assert.deepEqual(spy.queries, []);
});

test("without the option, or with a region as large as the dataset, no query has an extent", async (t) => {
  const spy = await relay(t, a);
  for (const options of [{}, { region: "64 MB" }]) {
    await withClient([spy.address, b], options, (client) => client.retrieve(1000, 3));
    assert.deepEqual(takeCoverage(spy), [["0: all", "1: all", "2: all"]]);
  }
});

test("with a server that lacks regions, all get queries over the whole dataset", async (t) => {
  const warn = t.mock.method(console, "warn", () => {}).mock;
  const [old, current] = await spyOnBoth(t);
  const client = await connect(t, [old.address, current.address], { region });
  assert.equal(client.region, region);
  old.handlers.describe = withoutExtents;
  for (const start of [0, 2000]) {
    await client.refresh();
    assert.deepEqual(await client.retrieve(start, 3), blockAt(start, 3));
    for (const spy of [old, current])
      assert.deepEqual(takeCoverage(spy), [["0: all", "1: all", "2: all"]]);
  }
  assert.equal(client.region, undefined);
  await assert.rejects(client.windows(49), /at most 48 bytes/);
  assert.equal(warn.callCount(), 1);
});

test("a name is looked up in the whole table, and its file is read in a region", async (t) => {
  const spy = await relay(t, a);
  const client = await connect(t, [spy.address, limited], { region });
  assert.deepEqual(await client.readFile(nameOf(500)), fileAt(500));
  const [lookUp, read] = takeCoverage(spy);
  assert.ok(lookUp!.includes("16: all") && lookUp!.every((each) => each.endsWith("all")));
  assert.deepEqual(read, REGIONS[1]![1]);
});

test("each absent name is read in a region of its own drawing", async (t) => {
  const spy = await relay(t, a);
  const client = await connect(t, [spy.address, b], { region, dataset: id });
  const coverageOf = async (name: string) => {
    await assert.rejects(client.readFile(name), NoSuchFileError);
    return takeCoverage(spy).join();
  };
  const drawn: string[] = [];
  for (let n = 0; n < 20; n++) drawn.push(await coverageOf(`absent ${n}`));
  assert.ok(new Set(drawn).size > 5);
  await client.refresh();
  assert.equal(await coverageOf("absent 0"), drawn[0]);
});

test("the regions of a range's windows do not show that the file has ended", async (t) => {
  const padding = new Uint8Array(4 * region);
  const content = data.subarray(0, 3 * region);
  const views: string[][][] = [];
  for (const size of [content.length, 10]) {
    const packed = packFolder(
      { a: padding, file: content.subarray(0, size), z: padding },
      MESSAGE_BYTES,
    );
    const [one, other] = await Promise.all([serve(packed.path), serve(packed.path)]);
    const spy = await relay(t, one);
    const client = await connect(t, [spy.address, other], { region, scheme: "compact" });
    const windows = await client.windows(48);
    const chunks: Uint8Array[] = [];
    for await (const chunk of windows.stream("file", 0, 2 * region)) chunks.push(chunk);
    assert.deepEqual(concat(chunks), content.subarray(0, Math.min(size, 2 * region)));
    views.push(takeCoverage(spy));
  }
  assert.deepEqual(views[1], views[0]);
});

test("windows are sized by the region, and never widen it", () => {
  const sizes = (window: WindowSetting | string, regionBytes?: number) => {
    const dataset = { dataBytes: 10240 * MIB, messageBytes: 2 ** 14 };
    const planner = new WindowPlanner(window, dataset, 1024 * MIB, regionBytes);
    const cache = new WindowCache(() => assert.fail("planning fetches nothing"));
    const [group] = planner.plan(cache, "file", 1024 * MIB, { start: 0, length: 64 * MIB });
    return [...new Set(group!.spans.map(({ size }) => size))];
  };
  const longestOf1MiB = 7 * 2 ** 14;
  assert.deepEqual(sizes(undefined), [32 * MIB]);
  assert.deepEqual(sizes(undefined, 64e6), [MIB / 2]);
  assert.deepEqual(sizes(undefined, 1), [3 * 2 ** 14]);
  assert.deepEqual(sizes("adaptive", MIB), [longestOf1MiB]);
  assert.deepEqual(sizes(longestOf1MiB, MIB), [longestOf1MiB]);
  assert.throws(() => sizes(longestOf1MiB + 1, MIB), /lower window, or raise region/);
  assert.deepEqual(sizes("4 KiB", MIB), [4096]);
  assert.throws(() => sizes("large"), /like "256KiB"/);
  // A dataset that is one region is read as if there were none.
  assert.deepEqual(sizes(undefined, 8192 * MIB), [32 * MIB]);
  const small = { dataBytes: MIB, messageBytes: 4096 };
  assert.doesNotThrow(() => new WindowPlanner(MIB, small, MIB, MIB));
  assert.throws(() => new WindowPlanner(MIB, small, MIB, MIB / 2), /lower window/);
});

test("the worker reads in regions, and refuses a bad one", async (t) => {
  const spy = await relay(t, a);
  const servers = [spy.address, limited];
  const response = await startWorker(t, servers, { region: "512 B", dataset: id })(nameOf(500));
  assert.deepEqual(new Uint8Array(await response.arrayBuffer()), fileAt(500));
  assert.deepEqual(takeCoverage(spy), [["0: 992+34"]]);
  for (const [options, problem] of [
    [{ region: "big" }, /region must be/],
    [{ region, window: 49 }, /at most 48 bytes/],
  ] as const) {
    const refusal = await startWorker(t, servers, options)(nameOf(500));
    assert.equal(refusal.status, 502);
    assert.match(await refusal.text(), problem);
  }
});

test("the whole dataset never takes the place of many blocks, under regions or a limit", async (t) => {
  const spy = await relay(t, a);
  const starts: number[] = new Array(100).fill(0);
  const blockLengths = async (options: ConnectOptions) => {
    await withClient([spy.address, b], { ...options, scheme: "compact", dataset: id }, (client) =>
      client.retrieveMany(starts, 400),
    );
    const selections = takeRequests(spy)
      .flat()
      .map((query) => query.matrix.value as pb.Selection);
    return [...new Set(selections.map(({ blockLength }) => blockLength))];
  };
  assert.deepEqual(await blockLengths({}), [MESSAGES]);
  assert.deepEqual(await blockLengths({ region }), [400]);
  spy.handlers.describe = describing(({ limits }) => {
    limits!.maxExtentMessages = MESSAGES;
  });
  assert.deepEqual(await blockLengths({}), [400]);
});
