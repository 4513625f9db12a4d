import { UsageError } from "./errors.js";
import { parseSize } from "./sizes.js";

/** A server and how to trust it. Certificates and keys are PEM contents, not file names. */
export interface ServerOptions {
  /** `HOST:PORT`, with an IPv6 host in brackets. In a browser a URL too, and no other key. */
  address: string;
  /** On by default off loopback, and whenever an option below is given. */
  tls?: boolean;
  /** The authorities to trust in place of Node's. */
  ca?: string | Uint8Array;
  /** The one certificate to accept, whatever its issuer and names. Of a chain, the first. */
  pin?: string | Uint8Array;
  /** The name to expect in the certificate, if not the host. */
  name?: string;
  /** The client's certificate chain, for mutual TLS. */
  cert?: string | Uint8Array;
  /** The private key of `cert`. */
  key?: string | Uint8Array;
}

export type Server = string | ServerOptions;

const SCHEME_NAMES = ["auto", "compact", "shares", "keys"] as const;
export type SchemeName = (typeof SCHEME_NAMES)[number];

export interface ReadOptions {
  /** Aborting it fails the call with its reason, and stops what only this call was waiting for. */
  signal?: AbortSignal | undefined;
}

export interface ConnectOptions {
  /** The dataset id, short or long. By default, the newest that all servers share. */
  dataset?: string;
  /** How blocks are hidden, as docs/scheme.md describes. Default: "auto". */
  scheme?: SchemeName;
  /**
   * Hides each block only within a region of at least this size: bytes, or text such as "64MiB".
   * The servers learn which region is read. By default a block is hidden in the whole dataset.
   */
  region?: number | string | undefined;
  /** Use plaintext off loopback too, for servers that have no TLS option. */
  insecure?: boolean;
  /** Milliseconds that a call may go without progress, or be refused as busy. Default: 60,000. */
  timeoutMs?: number;
}

// Timers fire at once when given more.
export const MAX_TIMEOUT_MS = 2 ** 31 - 1;

export const CONNECT_KEYS = ["dataset", "scheme", "region", "insecure", "timeoutMs"] as const;

const DATASET_ID = /^[0-9a-f]{64}(-[0-9a-f]{64})?$/i;

/** The options once they are checked, with their defaults. */
export interface Settings {
  /** The pinned id. Of a long id, this is the first half. */
  dataset: string | undefined;
  /** The second half of a long id. */
  summarySha256: string | undefined;
  scheme: SchemeName;
  regionBytes: number | undefined;
  insecure: boolean;
  timeoutMs: number;
}

export function checkOptions(options: ConnectOptions): Settings {
  checkKeys("the options", options, CONNECT_KEYS);
  const { dataset, scheme = "auto", insecure = false, timeoutMs = 60_000 } = options;
  const isId = typeof dataset === "string" && DATASET_ID.test(dataset);
  if (dataset !== undefined && !isId) {
    throw new UsageError("dataset must be 64 hexadecimal digits, or a long id");
  }
  if (!SCHEME_NAMES.includes(scheme)) {
    throw new UsageError("scheme must be auto, compact, shares or keys");
  }
  if (typeof insecure !== "boolean") throw new UsageError("insecure must be true or false");
  const isTimeout = typeof timeoutMs === "number" && timeoutMs > 0 && timeoutMs <= MAX_TIMEOUT_MS;
  if (!isTimeout) {
    throw new UsageError(`timeoutMs must be above 0 and at most ${MAX_TIMEOUT_MS} milliseconds`);
  }
  const [id, summarySha256] = dataset?.toLowerCase().split("-") ?? [];
  const regionBytes = checkRegion(options.region);
  return { dataset: id, summarySha256, scheme, regionBytes, insecure, timeoutMs };
}

function checkRegion(region: unknown): number | undefined {
  if (region === undefined) return undefined;
  const size = typeof region === "string" ? parseSize(region) : region;
  if (typeof size === "number" && Number.isSafeInteger(size) && size >= 1) return size;
  throw new UsageError(
    'region must be a whole number of bytes from 1 to 2^53 - 1, or a size like "64MiB"',
  );
}

/** Checks a read's options, which may also have `otherKeys`, and returns its signal. */
export function signalOf(options: ReadOptions, ...otherKeys: string[]): AbortSignal | undefined {
  checkKeys("the options", options, ["signal", ...otherKeys]);
  const { signal } = options;
  if (signal === undefined || signal instanceof AbortSignal) return signal;
  throw new UsageError("signal must be an AbortSignal");
}

export function checkServerCount(servers: readonly Server[]): void {
  if (!Array.isArray(servers) || servers.length < 2 || servers.length > 16) {
    throw new UsageError("give an array of 2 to 16 servers");
  }
}

/** Refuses unknown keys. A misspelt `pin` or `dataset` would drop a protection in silence. */
export function checkKeys(what: string, value: unknown, known: readonly string[]): void {
  // A promise, a Map or a URL's parameters have no keys, and would pass for no options at all.
  if (Object.prototype.toString.call(value) !== "[object Object]") {
    throw new UsageError(`${what} must be an object, with keys among ${known.join(", ")}`);
  }
  for (const key in value as object) {
    if (!known.includes(key)) {
      throw new UsageError(`unknown key "${key}" in ${what}: use ${known.join(", ")}`);
    }
  }
}
