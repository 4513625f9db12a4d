// The checks of proto/vectors.json. They use nothing of Node, so that Chromium runs them too.
import { create, fromBinary, toBinary } from "@bufbuild/protobuf";
import { hex, sha256, unhex, utf8 } from "../dist/bytes.js";
import { DatasetError, type PcbrError, ServerError, UsageError } from "../dist/errors.js";
import { indexFinder, parseIndex } from "../dist/files/listing.js";
import { namePageFinder, namePageOf } from "../dist/files/name-pages.js";
import { candidates, resolve } from "../dist/files/spellings.js";
import * as pb from "../dist/gen/pcbr/v1/pcbr_pb.js";
import { deriveLongId, longIdOf } from "../dist/long-id.js";
import { parseManifest } from "../dist/manifest.js";
import { chooseDataset, parseReport } from "../dist/network/comparison.js";
import { Pieces } from "../dist/network/pieces.js";
import { findValue } from "../dist/records/block.js";
import { parseHeader } from "../dist/records/header.js";
import { placeOf } from "../dist/records/keys.js";
import { layOut } from "../dist/retrieval/layout.js";
import { SeparateBatch } from "../dist/retrieval/separate-batch.js";
import { coveringBlock, trim } from "../dist/schemes/blocks.js";
import { bucketCount, bucketOf } from "../dist/schemes/buckets.js";
import { makeKeys } from "../dist/schemes/point-function.js";
import { Grid, regionMessages } from "../dist/schemes/regions.js";
import { blockAbove, digestsIn, parseSummary } from "../dist/summary.js";

// biome-ignore lint/suspicious/noExplicitAny: the file has no schema
type Json = any;

function same(actual: unknown, expected: unknown): void {
  const [got, due] = [actual, expected].map((value) => JSON.stringify(value));
  if (got !== due) throw new Error(`${got} is not ${due}`);
}

async function refuses(work: () => unknown, kind: new (...words: never[]) => PcbrError) {
  const error = await Promise.resolve()
    .then(work)
    .catch((error) => error);
  if (!(error instanceof kind)) throw new Error(`no ${kind.name}, but ${error}`);
  return error as ServerError;
}

function checkGrid(given: Json): void {
  const array = { array: 0, messages: given.messages, messageBytes: given.message_bytes };
  const grid = new Grid(array, given.region_bytes, given.count);
  same(regionMessages(given.region_bytes, given.message_bytes, given.count), given.region_messages);
  same(grid.regionOf(given.messages - 1) + 1, given.regions);
  same(grid.widestExtent.messages, given.widest_extent);
  for (const { start, region, blocks } of given.paths) {
    same(grid.regionOf(start), region);
    const levels = (blocks as Json[]).map((_, level) => ({
      ...array,
      array: level,
      messages: Math.ceil(given.messages / 32 ** level),
    }));
    const tree = { levels, top: new Uint8Array() };
    const [laidOut] = layOut(tree, grid, [{ start, count: given.count }]);
    const path = laidOut!.levels.map(({ extent, blocks: [block] }) => ({
      array: extent.array,
      extent: { first: extent.first ?? 0, count: extent.messages },
      start: block!.start,
      count: block!.count,
    }));
    same(path, blocks);
  }
}

/** Returns the value with that tag in hexadecimal, or null, as the vectors give it. */
function valueIn(block: Uint8Array, messageBytes: number, tag: string): string | null {
  const value = findValue(block, messageBytes, unhex(tag));
  return value ? hex(value) : null;
}

async function checkTable(given: Json): Promise<void> {
  const messageBytes = given.message_bytes;
  const table = unhex(given.messages);
  const sizes = { dataBytes: table.length, messageBytes };
  const header = parseHeader(table.subarray(0, messageBytes), sizes);
  same(
    [header.ignoresCase, header.homes, header.blockLength, hex(header.salt)],
    [given.ignore_case, given.homes, given.count, given.salt],
  );
  for (const due of given.look_ups) {
    const { start, tag } = await placeOf(header, unhex(due.key));
    same([start, hex(tag)], [1 + due.home, due.tag]);
    const block = table.subarray(start * messageBytes, (start + given.count) * messageBytes);
    same(valueIn(block, messageBytes, due.tag), due.value);
  }
}

async function checkBadHeader(bad: Json): Promise<void> {
  const message = new Uint8Array(bad.message_bytes);
  message.set(unhex(bad.header));
  const sizes = { dataBytes: bad.data_bytes, messageBytes: bad.message_bytes };
  const kind = bad.error === "no table" ? UsageError : DatasetError;
  const error = await refuses(() => parseHeader(message, sizes), kind);
  same(error.message.includes("upgrade"), bad.error === "upgrade");
}

export async function checks(vectors: Json): Promise<Map<string, () => unknown>> {
  const all = new Map<string, () => unknown>();
  const each = (kind: string, cases: Json[], check: (given: Json) => unknown) => {
    if (!cases.length) throw new Error(`no vectors for ${kind}`);
    for (const [n, given] of cases.entries()) {
      all.set(`${kind}: ${given.failure ?? given.name ?? n}`, () => check(given));
    }
  };
  const { dataset, paged } = vectors;
  const manifest = await parseManifest("server", unhex(dataset.manifest));
  const describe = (text: string, server = "server") =>
    parseReport(server, fromBinary(pb.DescribeResponseSchema, unhex(text)));
  const retrievals = vectors.retrievals.filter(({ scheme }: Json) =>
    ["compact", "shares"].includes(scheme),
  );
  function begin(given: Json) {
    const draws = [...given.randomness];
    const scheme = { name: given.scheme, servers: given.servers.length };
    return SeparateBatch.create(manifest, scheme, [given], () => new Uint8Array(draws.shift()));
  }
  async function finish(given: Json, streams: string[][]) {
    const batch = await begin(given);
    const answers = streams.map((responses, server) => {
      const pieces = new Pieces(`server ${server}`, [batch.querySets[0]!.answerBytes]);
      for (const text of responses)
        pieces.addResponse(fromBinary(pb.RetrieveResponseSchema, unhex(text)));
      return pieces.finish();
    });
    const { blocks, passed } = await batch.decode(answers, [
      digestsIn(unhex(dataset.digests), 0, given),
    ]);
    return passed && hex(trim(manifest, given, blocks[0]!, given.start * 5, blocks[0]!.length));
  }

  each("dataset", [dataset], () => {
    same([manifest.id, manifest.dataBytes, manifest.messages], [dataset.id, 23, 5]);
    same(parseIndex(unhex(dataset.index), 23), dataset.files);
  });
  each("range", vectors.ranges, ({ offset, length, start, count, result }) => {
    const block = coveringBlock(manifest, offset, length);
    const decoded = unhex(dataset.messages).slice(5 * start, 5 * (start + count));
    same([block, hex(trim(manifest, block, decoded, offset, length))], [{ start, count }, result]);
  });
  each("retrieval", retrievals, async (given) => {
    const requests = (await begin(given)).querySets[0]!.queries.map((query) => {
      const fields = { datasetId: unhex(manifest.id), queries: [query] };
      return hex(toBinary(pb.RetrieveRequestSchema, create(pb.RetrieveRequestSchema, fields)));
    });
    same(
      requests,
      given.servers.map(({ request }: Json) => request),
    );
    same(
      await finish(
        given,
        given.servers.map(({ responses }: Json) => responses),
      ),
      given.result,
    );
  });
  each("bad answer", vectors.bad_answers, async (bad) => {
    const given = retrievals.find(({ name }: Json) => name === bad.retrieval);
    const streams = given.servers
      .map(({ responses }: Json) => responses)
      .with(bad.server, bad.responses);
    if (bad.error === "verification") same(await finish(given, streams), false);
    else
      same(
        (await refuses(() => finish(given, streams), ServerError)).server,
        `server ${bad.server}`,
      );
  });
  each("batch", vectors.batches, ({ starts, count, buckets, seeds, homes }) => {
    same(bucketCount(Math.min(5, starts.length * count)), buckets);
    const of = (seed: string) => [0, 1, 2, 3, 4].map((m) => bucketOf(BigInt(seed), buckets, m));
    same(seeds.map(of), homes);
  });
  each("keys", vectors.keys, async ({ messages, start, count, servers }) => {
    for (const [which, point] of Object.entries<number>({ start, end: start + count })) {
      const keys: string[] = servers.map((server: Json) => server[which]);
      const roots = keys.map((key) => unhex(key).slice(0, 16));
      same((await makeKeys(point, messages, () => roots.shift()!)).map(hex), keys);
    }
  });
  each("bad manifest", vectors.bad_manifests, (bad) =>
    refuses(() => parseManifest("server", unhex(bad.manifest)), ServerError),
  );
  each("bad index", vectors.bad_indexes, (bad) =>
    refuses(() => parseIndex(unhex(bad.index), 23), DatasetError),
  );
  each("bad description", vectors.bad_descriptions, (bad) =>
    refuses(() => describe(bad.description), ServerError),
  );
  each("choice", vectors.choices, async ({ descriptions, pinned, result }) => {
    const parsed = await Promise.all((descriptions as string[]).map((text) => describe(text)));
    const choose = () => chooseDataset(parsed, pinned ?? undefined).id;
    if (result) same(choose(), result);
    else await refuses(choose, DatasetError);
  });

  const pagedManifest = await parseManifest("server", unhex(paged.manifest));
  const { data, names } = parseSummary(unhex(paged.summary), pagedManifest)!;
  each("bad summary", paged.bad_summaries, (bad) =>
    same(parseSummary(unhex(bad.summary), pagedManifest), undefined),
  );
  each("long id", [paged], async () => {
    const digests = unhex(paged.arrays[1]).subarray(0, 32 * pagedManifest.messages);
    same(
      await deriveLongId(pagedManifest, digests, unhex(paged.index)),
      await longIdOf(paged.id, unhex(paged.summary)),
    );
  });
  each("path", paged.paths, (given) =>
    same(blockAbove(given, data.levels[1]!), { start: given.page, count: given.pages }),
  );
  each("look-up", paged.look_ups, async (given) => {
    const { messages, messageBytes } = names.levels[0]!;
    const typed = candidates(given.name);
    const keys = await Promise.all(typed.map((name) => sha256(utf8(name))));
    same(
      typed.map((name) => hex(utf8(name))),
      given.candidates,
    );
    same(
      keys.map((key) => namePageOf(key, paged.id, messages)),
      given.pages,
    );
    const table = unhex(paged.arrays[16]);
    const pages = given.pages.map((n: number) =>
      table.subarray(n * messageBytes, (n + 1) * messageBytes),
    );
    const files = parseIndex(unhex(paged.index), pagedManifest.dataBytes);
    for (const find of [namePageFinder(typed, keys, pages), indexFinder(files)]) {
      const found = resolve(given.name, find) ?? "absent";
      if (typeof found === "string") same(found, given.result);
      else same([found.offset, found.size], [given.entry.offset, given.entry.size]);
    }
  });

  each("grid", vectors.regions.grids, checkGrid);

  const { records } = vectors;
  const lookUp = (given: Json) => valueIn(unhex(given.block), given.message_bytes, given.tag);
  each("table", records.tables, checkTable);
  each("block of records", records.blocks, (given) => same(lookUp(given), given.value));
  each("bad header", records.bad_headers, checkBadHeader);
  each("bad block", records.bad_blocks, (bad) => refuses(() => lookUp(bad), DatasetError));
  return all;
}
