// Spellings follow Unicode 14 in every engine. The digests are of what Python 3.11 gives.
import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { test } from "node:test";
import { candidates } from "../dist/files/spellings.js";
import { normalize, replaceUnprintable } from "../dist/files/unicode14.js";

const digest = (text: string) => createHash("sha256").update(text).digest("hex").slice(0, 16);

/** Every character below that code point, less the surrogates, which would pair up. */
function charactersBelow(end: number): string[] {
  const codePoints = Array.from({ length: end }, (_, codePoint) => codePoint);
  const scalars = codePoints.filter((codePoint) => codePoint < 0xd800 || codePoint > 0xdfff);
  return scalars.map((codePoint) => String.fromCodePoint(codePoint));
}

test("every character is spelt as in Unicode 14", () => {
  const printable = replaceUnprintable(charactersBelow(0x110000).join(""), () => "");
  assert.equal(digest(printable), "6bf71390afb42f14");
  // A character that decomposes, combines or lets the accent pass changes the normal form.
  const inContext = `a${charactersBelow(0x30000).join("\u0307a")}`;
  assert.equal(digest(normalize("NFC", inContext)), "f359edd74b6b8932");
  assert.equal(digest(normalize("NFD", inContext)), "9a9c39612b9143f6");
});

test("a name is looked up under those spellings", () => {
  const name = "a\u{10efd}\u0301"; // Unicode 15 added the mark, and lets the accent pass it
  assert.deepEqual(candidates(name), [name, name, "a\\xf0\\x90\\xbb\\xbd\u0301"]);
});
