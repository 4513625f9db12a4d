// The first message of a table of records. docs/protocol.md gives its layout.
import { equal, utf8, viewOf } from "../bytes.js";
import { DatasetError, UsageError } from "../errors.js";

const MAGIC = utf8("pcbr-kv\0");
const VERSION = 1;
const FOLDS_CASE = 1;
const HEADER_BYTES = 64;
const MIN_MESSAGE_BYTES = 256;
const MAX_MESSAGE_BYTES = 65_536;
const MAX_BLOCK_BYTES = 16 * 2 ** 20;

/** The sizes of a dataset, as its manifest gives them. */
export interface DatasetSizes {
  readonly dataBytes: number;
  readonly messageBytes: number;
}

export interface Header {
  /** Whether ASCII letters in keys are folded to lower case. */
  readonly ignoresCase: boolean;
  readonly messageBytes: number;
  /** The number of messages in which a key's block can start. */
  readonly homes: number;
  /** The number of messages that every look-up retrieves. */
  readonly blockLength: number;
  readonly salt: Uint8Array;
}

/** Parses message 0. A bad table passes its digests, so every limit is checked here. */
export function parseHeader(message: Uint8Array, dataset: DatasetSizes): Header {
  if (message.length < HEADER_BYTES || !equal(message.subarray(0, MAGIC.length), MAGIC)) {
    throw new UsageError(
      "this dataset is no table of records: use readFile, or make one with `pcbr pack --records`",
    );
  }

  const fields = viewOf(message);
  const version = fields.getUint16(8, true);
  if (version !== VERSION) {
    throw new DatasetError(`the table has version ${version}, not ${VERSION}: upgrade pcbr`);
  }
  const flags = fields.getUint16(10, true);
  if ((flags & ~FOLDS_CASE) !== 0) {
    throw new DatasetError(`the table has unknown flags (${flags}): upgrade pcbr`);
  }
  const header = {
    ignoresCase: flags === FOLDS_CASE,
    messageBytes: fields.getUint32(12, true),
    homes: fields.getUint32(16, true),
    blockLength: fields.getUint32(20, true),
    salt: message.slice(32, HEADER_BYTES),
  };
  checkSizes(header, dataset);
  return header;
}

function checkSizes({ messageBytes, homes, blockLength }: Header, dataset: DatasetSizes): void {
  if (messageBytes !== dataset.messageBytes) {
    throw badHeader(`it gives messages of ${messageBytes} bytes, not ${dataset.messageBytes}`);
  }
  if (messageBytes < MIN_MESSAGE_BYTES || messageBytes > MAX_MESSAGE_BYTES) {
    throw badHeader(`messages must have ${MIN_MESSAGE_BYTES} to ${MAX_MESSAGE_BYTES} bytes`);
  }
  if (homes === 0) throw badHeader("it gives no home messages");
  if (blockLength === 0 || blockLength * messageBytes > MAX_BLOCK_BYTES) {
    throw badHeader("a block must have at least one message, and at most 16 MiB");
  }
  const tableBytes = (homes + blockLength) * messageBytes;
  if (tableBytes !== dataset.dataBytes) {
    throw badHeader(`it gives a table of ${tableBytes} bytes, not ${dataset.dataBytes}`);
  }
}

function badHeader(problem: string): DatasetError {
  return new DatasetError(`the table must be packed again, as its header is bad: ${problem}`);
}
