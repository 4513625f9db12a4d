// What a web page and its service worker tell each other.

/**
 * A web page sends this to be taken under control. With one port it is told only the prefix of the
 * URLs, which is what earlier releases expect. With a second port it gets a `Welcome`.
 */
export const GREETING = "pcbr: where are the files?";

/** A web page sends this to keep the worker from being stopped. */
export const HEARTBEAT = "pcbr: still here";

export interface Welcome {
  prefix: string;
  /** Stands in URLs for one version of the dataset. */
  ticket?: string;
  namesInPaths?: boolean;
}

/** The worker has refused a ticket whose version is gone, and gives one for new URLs. */
export interface Renewal {
  pcbr: "renewal";
  refused: string;
  ticket: string;
}

/** A web page says how much of a body it has read, or that it wants no more. */
export type Progress =
  { pcbr: "read"; transfer: string; bytes: number } | { pcbr: "abort"; transfer: string };

/** Firefox stops a worker 30 seconds after its last event, even in the middle of a body. */
export function stopsBusyWorkers(): boolean {
  const { navigator } = globalThis as { navigator?: { userAgent?: string } };
  return /\bGecko\/\d/.test(navigator?.userAgent ?? "");
}
