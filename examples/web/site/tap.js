// Tells the page what the worker really sends and receives.
import settings from "./settings.js";

const channel = new BroadcastChannel("traffic");
const send = fetch;
const unpaired = [[], []];

self.fetch = async (url, options) => {
  const server = settings.servers.findIndex((each) => url.startsWith(`${each}/`));
  channel.postMessage({ up: options.body.length });
  if (url.endsWith("/Retrieve")) unpaired[server].push(...selections(options.body.subarray(5)));
  while (unpaired.every((queue) => queue.length)) {
    channel.postMessage({ queries: unpaired.map((queue) => queue.shift()) });
  }
  const response = await send(url, options);
  const counter = new TransformStream({
    transform(chunk, next) {
      channel.postMessage({ down: chunk.length });
      next.enqueue(chunk);
    },
  });
  return new Response(response.body.pipeThrough(counter), response);
};

/** The queries about the data, without those for proofs. The numbers are those of pcbr.proto. */
function selections(request) {
  const queries = fields(request)[2].map(fields);
  const aboutData = queries.filter((query) => !query[6]);
  return aboutData.map((query) => fields(query[3][0])[2][0].slice());
}

function fields(bytes) {
  const found = {};
  let at = 0;
  const number = () => {
    let value = 0;
    for (let scale = 1; ; scale *= 128) {
      value += (bytes[at] & 127) * scale;
      if (bytes[at++] < 128) return value;
    }
  };
  while (at < bytes.length) {
    const [tag, value] = [number(), number()];
    const size = tag & 7 ? value : 0;
    found[tag >> 3] ??= [];
    found[tag >> 3].push(tag & 7 ? bytes.subarray(at, at + size) : value);
    at += size;
  }
  return found;
}
