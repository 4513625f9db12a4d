// Wraps the worker's `fetch`, to tell the web page what the worker really sends and receives.
import settings from "./settings.js";

const FRAME_HEADER_BYTES = 5;
// Field numbers from pcbr.proto.
const REQUEST_QUERIES = 2;
const QUERY_SELECTION = 3;
const QUERY_ARRAY = 6;
const SELECTION_DIGITS = 2;

const channel = new BroadcastChannel("traffic");
const realFetch = fetch;
// For each server, the queries whose counterpart has not yet gone to the other server.
const unpaired = [[], []];

self.fetch = async (url, options) => {
  channel.postMessage({ up: options.body.length });
  if (url.endsWith("/Retrieve")) {
    reportQueries(url, options.body.subarray(FRAME_HEADER_BYTES));
  }
  const response = await realFetch(url, options);
  const counter = new TransformStream({
    transform(chunk, output) {
      channel.postMessage({ down: chunk.length });
      output.enqueue(chunk);
    },
  });
  return new Response(response.body.pipeThrough(counter), response);
};

/** Reports each retrieval's two queries, once both have been sent. */
function reportQueries(url, request) {
  const server = settings.servers.findIndex((address) => url.startsWith(`${address}/`));
  unpaired[server].push(...selectionDigits(request));
  while (unpaired.every((queue) => queue.length > 0)) {
    const queries = unpaired.map((queue) => queue.shift());
    channel.postMessage({ queries });
  }
}

/** The digits of each query that selects a block of the data, and not of proofs or names. */
function selectionDigits(request) {
  const found = [];
  for (const encoded of parseFields(request)[REQUEST_QUERIES]) {
    const query = parseFields(encoded);
    const isAboutData = !query[QUERY_ARRAY];
    if (isAboutData && query[QUERY_SELECTION]) {
      const selection = parseFields(query[QUERY_SELECTION][0]);
      // A copy, since posting a view would copy the whole request.
      found.push(selection[SELECTION_DIGITS][0].slice());
    }
  }
  return found;
}

/** Parses a protobuf message of integers and byte strings into the values of each field number. */
function parseFields(bytes) {
  let position = 0;

  function readVarint() {
    let value = 0;
    for (let scale = 1; ; scale *= 128) {
      const byte = bytes[position];
      position += 1;
      value += (byte & 127) * scale;
      if (byte < 128) return value;
    }
  }

  function readBytes() {
    const length = readVarint();
    const start = position;
    position += length;
    return bytes.subarray(start, position);
  }

  const fields = {};
  while (position < bytes.length) {
    const tag = readVarint();
    const fieldNumber = tag >> 3;
    const isInteger = (tag & 7) === 0;
    fields[fieldNumber] ??= [];
    fields[fieldNumber].push(isInteger ? readVarint() : readBytes());
  }
  return fields;
}
