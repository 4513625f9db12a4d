/** What a client has moved so far, over all servers and tries, without the transport's framing. */
export interface Traffic {
  /** Requests for retrievals. */
  uploadedBytes: number;
  /** Their answers, once they have arrived whole. */
  downloadedBytes: number;
  /** Digests and indexes that were downloaded whole. */
  tableBytes: number;
  /** The blocks of messages that have passed verification, before trimming. */
  retrievedBytes: number;
}

export function noTraffic(): Traffic {
  return { uploadedBytes: 0, downloadedBytes: 0, tableBytes: 0, retrievedBytes: 0 };
}
