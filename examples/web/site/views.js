// Draws the queries and their cost.
const element = (id) => document.getElementById(id);
const CELL = 8;

export function size(bytes) {
  if (bytes < 1024) return `${bytes} B`;
  return bytes < 2 ** 20
    ? `${Math.round(bytes / 1024)} KiB`
    : `${(bytes / 2 ** 20).toFixed(1)} MiB`;
}

/** One cell for each message, in reading order. */
function drawBits(canvas, bits) {
  const columns = Math.ceil(Math.sqrt(bits.length * 7));
  [canvas.width, canvas.height] = [columns * CELL, Math.ceil(bits.length / columns) * CELL];
  const pen = canvas.getContext("2d");
  pen.fillStyle = getComputedStyle(canvas).color;
  for (const [n, bit] of bits.entries()) {
    pen.globalAlpha = bit ? 1 : 0.12;
    pen.fillRect((n % columns) * CELL, Math.floor(n / columns) * CELL, CELL - 1, CELL - 1);
  }
}

export function showTraffic({ messages, messageBytes }, servers) {
  const total = { up: 0, down: 0, read: 0 };
  const history = element("history");
  const unpack = (digits) =>
    Array.from({ length: messages }, (_, n) => (digits[n >> 3] >> (n & 7)) & 1);

  function show(queries, bar) {
    const seen = queries.map(unpack);
    for (const [n, bits] of seen.entries()) {
      drawBits(element(`bits-${n}`), bits);
      const ones = ((100 * bits.filter(Boolean).length) / messages).toFixed(1);
      element(`note-${n}`).textContent = `${new URL(servers[n]).host} · ${ones}% ones`;
    }
    const block = seen[0].map((bit, n) => bit ^ seen[1][n]);
    drawBits(element("bits-both"), block);
    const [first, last] = [block.indexOf(1), block.lastIndexOf(1)];
    element("note-both").textContent = `pieces ${first} to ${last}`;
    for (const each of history.children) each.ariaPressed = each === bar;
    return last + 1 - first;
  }

  element("pieces").textContent = messages.toLocaleString("en");
  new BroadcastChannel("traffic").onmessage = ({ data: { up = 0, down = 0, queries } }) => {
    total.up += up;
    total.down += down;
    if (queries) {
      const bar = history.appendChild(document.createElement("button"));
      bar.title = `Retrieval ${history.children.length}`;
      bar.onclick = () => show(queries, bar);
      total.read += show(queries, bar) * messageBytes;
    }
    element("count").textContent = history.children.length;
    for (const name of ["read", "up", "down"]) element(name).textContent = size(total[name]);
  };
}
