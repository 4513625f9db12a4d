/** The base of every error here. No message holds a start, an offset or a query. */
export class PcbrError extends Error {
  override name = "PcbrError";
}

/** The caller's mistake. */
export class UsageError extends PcbrError {
  override name = "UsageError";
}

/** The dataset has no file of that name. */
export class NoSuchFileError extends UsageError {
  override name = "NoSuchFileError";
}

/** The servers do not all serve the dataset. */
export class DatasetError extends PcbrError {
  override name = "DatasetError";
}

/** One server is unreachable, too slow, or broke the protocol. */
export class ServerError extends PcbrError {
  override name = "ServerError";
  /** Its address, as the caller gave it. */
  readonly server: string;

  constructor(server: string, problem: string) {
    super(`${server}: ${printable(problem)}`);
    this.server = server;
  }
}

/** The answers decode to wrong bytes. They do not show which server is at fault. */
export class VerificationError extends PcbrError {
  override name = "VerificationError";
}

/** A server has refused a call because it has dropped the dataset. */
export class WithdrawnError extends DatasetError {}

/** A server that may answer if it is asked again later. */
export class BusyError extends ServerError {}

/** A connection that had worked ended under a call, so a new one may work at once. */
export class LostError extends ServerError {}

/** Cuts text down to a little plain ASCII, so that it cannot drive a terminal or flood a log. */
export function printable(text: string): string {
  return text.slice(0, 300).replace(/[^ -~]/g, "?");
}
