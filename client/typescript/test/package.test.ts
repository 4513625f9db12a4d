import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { readdirSync, readFileSync } from "node:fs";
import { test } from "node:test";
import { gzipSync } from "node:zlib";
import * as pcbr from "pcbr";

test("the public names", () => {
  const errors = [
    "DatasetError",
    "NoSuchFileError",
    "PcbrError",
    "ServerError",
    "UsageError",
    "VerificationError",
  ];
  assert.deepEqual(Object.keys(pcbr), ["Client", ...errors]);
  const methods = Object.getOwnPropertyNames(pcbr.Client.prototype);
  assert.deepEqual(methods, [
    "constructor",
    "info",
    "servers",
    "region",
    "traffic",
    "refresh",
    "longId",
    "retrieve",
    "retrieveMany",
    "read",
    "readMany",
    "lookup",
    "lookupMany",
    "files",
    "stat",
    "readFile",
    "windows",
    "close",
  ]);
});

test("the tarball holds the code, its types and its papers, and nothing else", () => {
  // The prepack script would rebuild dist under the other tests.
  const words = ["pack", "--dry-run", "--json", "--ignore-scripts"];
  const [{ files }] = JSON.parse(execFileSync("npm", words, { encoding: "utf8" }));
  const built = readdirSync("src", { recursive: true, encoding: "utf8" })
    .filter((name) => name.endsWith(".ts"))
    .flatMap((name) => [".js", ".d.ts"].map((end) => `dist/${name.slice(0, -3)}${end}`));
  assert.deepEqual(
    files.map(({ path }: { path: string }) => path).sort(),
    ["LICENSE", "README.md", "package.json", "dist/pcbr.min.js", ...built].sort(),
  );
  assert.equal(readFileSync("LICENSE", "utf8"), readFileSync("../../LICENSE", "utf8"));
});

test("Node gets its own entry point, and the bundle has the names of pcbr/browser", async () => {
  assert.match(import.meta.resolve("pcbr"), /dist\/index\.js$/);
  const bundle = await import("pcbr/pcbr.min.js");
  const browser = await import("pcbr/browser");
  assert.deepEqual(Object.keys(bundle), Object.keys(browser));
});

test("the lock file names no registry", () => {
  assert.doesNotMatch(readFileSync("package-lock.json", "utf8"), /"resolved"/);
});

test("the bundle for browsers is under 60 kB gzipped, and has nothing of Node", () => {
  const bundle = readFileSync("dist/pcbr.min.js");
  assert.ok(gzipSync(bundle).length < 60_000 && !bundle.includes("node:"));
});
