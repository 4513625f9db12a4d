// Which windows of a range go out together.
import assert from "node:assert/strict";
import { test } from "node:test";
import type { Fetch } from "../dist/files/window-cache.js";
import { WindowPlanner } from "../dist/files/window-plan.js";
import { Windows } from "../dist/files/windows.js";

const MIB = 2 ** 20;

/** How many windows each batch holds, when a file is streamed from its start. */
async function groups(windowBytes: number, size: number, length?: number): Promise<number[]> {
  const counts: number[] = [];
  const fetch: Fetch = async (_file, starts) => {
    counts.push(starts.length);
    return starts.map((start) => new Uint8Array(Math.max(0, Math.min(windowBytes, size - start))));
  };
  const planner = new WindowPlanner(
    windowBytes,
    { dataBytes: 256 * MIB, messageBytes: 4096 },
    128 * MIB,
  );
  const windows = new Windows(fetch, undefined as never, planner);
  let received = 0;
  for await (const part of windows.stream({ name: "file", offset: 0, size }, 0, length)) {
    received += part.length;
  }
  assert.equal(received, Math.min(size, length ?? size));
  return counts;
}

test("a stated length goes out in groups of 16 MiB, whatever the file's size", async () => {
  for (const size of [0, 100, 17 * MIB]) {
    assert.deepEqual(await groups(MIB, size, 35 * MIB), [16, 16, 3]);
  }
});

test("a group has at least two windows, and at most 1,024", async () => {
  assert.deepEqual(await groups(16 * MIB, 100, 80 * MIB), [2, 2, 1]);
  assert.deepEqual(await groups(1, 2000, 2050), [1024, 1024, 2]);
});

test("without a length, windows go out one at a time", async () => {
  assert.deepEqual(await groups(10, 35), [1, 1, 1, 1]);
});

test("a retrieval ends when its last reader aborts, and the next reader starts another", async () => {
  const signals: AbortSignal[] = [];
  const fetch: Fetch = (_file, _starts, _size, signal) => {
    signals.push(signal!);
    return new Promise(() => {});
  };
  const planner = new WindowPlanner(10, { dataBytes: MIB, messageBytes: 4096 }, MIB);
  const windows = new Windows(fetch, undefined as never, planner);
  const startReading = () => {
    const aborter = new AbortController();
    const file = { name: "file", offset: 0, size: 100 };
    const chunk = windows.stream(file, 0, 5, { signal: aborter.signal }).next();
    return () => {
      aborter.abort();
      return assert.rejects(chunk, { name: "AbortError" });
    };
  };
  const aborted = () => signals.map((signal) => signal.aborted);
  const abortFirst = startReading();
  const abortSecond = startReading();
  await abortFirst();
  assert.deepEqual(aborted(), [false]);
  await abortSecond();
  startReading();
  assert.deepEqual(aborted(), [true, false]);
});
