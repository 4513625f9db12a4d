// Draws the queries and their cost.
const CELL_PIXELS = 8;
const CANVAS_ASPECT_RATIO = 7; // as in style.css
const KIB = 1024;
const MIB = 1024 * KIB;

export function element(id) {
  return document.getElementById(id);
}

export function make(tag, properties) {
  return Object.assign(document.createElement(tag), properties);
}

/** Shows a button as pressed, and its siblings as not. */
export function markChosen(button) {
  for (const sibling of button.parentElement.children) {
    sibling.ariaPressed = sibling === button;
  }
}

export function formatSize(bytes) {
  if (bytes < KIB) return `${bytes} B`;
  if (bytes < MIB) return `${Math.round(bytes / KIB)} KiB`;
  return `${(bytes / MIB).toFixed(1)} MiB`;
}

/** Gives one bit for each message. They are packed least significant first. */
function unpackBits(packed, messages) {
  const bits = [];
  for (let message = 0; message < messages; message++) {
    const byte = packed[Math.floor(message / 8)];
    bits.push((byte >> (message % 8)) & 1);
  }
  return bits;
}

/** Draws one cell for each message, in reading order. */
function drawBits(canvas, bits) {
  const columns = Math.ceil(Math.sqrt(bits.length * CANVAS_ASPECT_RATIO));
  const rows = Math.ceil(bits.length / columns);
  canvas.width = columns * CELL_PIXELS;
  canvas.height = rows * CELL_PIXELS;
  const pen = canvas.getContext("2d");
  pen.fillStyle = getComputedStyle(canvas).color;
  for (const [message, bit] of bits.entries()) {
    const left = (message % columns) * CELL_PIXELS;
    const top = Math.floor(message / columns) * CELL_PIXELS;
    pen.globalAlpha = bit ? 1 : 0.12;
    pen.fillRect(left, top, CELL_PIXELS - 1, CELL_PIXELS - 1);
  }
}

/** Draws both queries of a retrieval and their difference. Returns how many messages it read. */
function drawRetrieval(queries, messages, servers) {
  const seen = queries.map((query) => unpackBits(query, messages));
  for (const [server, bits] of seen.entries()) {
    drawBits(element(`bits-${server}`), bits);
    const host = new URL(servers[server]).host;
    const percentOnes = (100 * bits.filter(Boolean).length) / messages;
    element(`note-${server}`).textContent = `${host} · ${percentOnes.toFixed(1)}% ones`;
  }
  const difference = seen[0].map((bit, message) => bit ^ seen[1][message]);
  drawBits(element("bits-both"), difference);
  const first = difference.indexOf(1);
  const last = difference.lastIndexOf(1);
  element("note-both").textContent = `pieces ${first} to ${last}`;
  return last + 1 - first;
}

/** Keeps the drawings and the totals up to date with what tap.js reports from the worker. */
export function showTraffic({ messages, messageBytes }, servers) {
  const totals = { up: 0, down: 0, read: 0 };
  const history = element("history");

  function addRetrieval(queries) {
    const button = make("button", { title: `Retrieval ${history.children.length + 1}` });
    button.onclick = () => {
      markChosen(button);
      drawRetrieval(queries, messages, servers);
    };
    history.append(button);
    markChosen(button);
    const messagesRead = drawRetrieval(queries, messages, servers);
    totals.read += messagesRead * messageBytes;
  }

  element("pieces").textContent = messages.toLocaleString("en");
  const channel = new BroadcastChannel("traffic");
  channel.onmessage = (event) => {
    const { up = 0, down = 0, queries } = event.data;
    totals.up += up;
    totals.down += down;
    if (queries) addRetrieval(queries);
    element("count").textContent = history.children.length;
    for (const [id, bytes] of Object.entries(totals)) {
      element(id).textContent = formatSize(bytes);
    }
  };
}
