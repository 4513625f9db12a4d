// Sizes as people type them. The rules are those of the Python client.

const SIZE =
  /^(\d{1,3}(?:,\d{3}){1,6}|\d(?:_?\d){0,24}(?:\.\d{1,9})?)\s*(?:([kmgtp])(i?b?)|b|bytes?)?$/;
const PREFIXES = "kmgtp";

/**
 * Reads a size in bytes: `4096`, `4K` and `4 KiB` are 4096, and `4 kB` is 4000. Returns undefined
 * if the text is not a whole number of bytes.
 */
export function parseSize(text: string): number | undefined {
  const match = SIZE.exec(text.trim().toLowerCase());
  if (!match) return undefined;
  const [, number, prefix, suffix] = match;
  const [whole, decimals = ""] = number!.replace(/[,_]/g, "").split(".");
  // These are integers, because in floating point 4.1 MB is not a whole number.
  let numerator = BigInt(whole + decimals);
  const denominator = 10n ** BigInt(decimals.length);
  if (prefix) {
    const base = suffix === "b" ? 1000n : 1024n;
    numerator *= base ** BigInt(PREFIXES.indexOf(prefix) + 1);
  }
  if (numerator % denominator !== 0n) return undefined;
  return Number(numerator / denominator);
}
