// A TCP relay on loopback that a test can redirect, slow down, cut, or make forget.
import { once } from "node:events";
import { type AddressInfo, connect, createServer, type Server, type Socket } from "node:net";
import type { TestContext } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";

export async function listen(t: TestContext, server: Server) {
  await once(server.listen(0, "127.0.0.1"), "listening");
  t.after(() => void server.close());
  return `127.0.0.1:${(server.address() as AddressInfo).port}`;
}

/** A new `upstream` is for later connections. `bytesPerMs` holds in each direction. */
export async function link(t: TestContext, upstream: string, bytesPerMs = 0) {
  const sockets: Socket[] = [];
  const forgotten = new Set<Socket>();
  const carry = async (from: Socket, to: Socket) => {
    for await (const chunk of from) {
      const step = state.bytesPerMs ? 4096 : chunk.length;
      for (let at = 0; at < chunk.length && !forgotten.has(from); at += step) {
        const part = chunk.subarray(at, at + step);
        if (state.bytesPerMs) await sleep(part.length / state.bytesPerMs);
        to.write(part);
      }
    }
    to.end();
  };
  const server = createServer({ noDelay: true }, (near) => {
    const port = Number(state.upstream.split(":")[1]);
    const far = connect({ host: "127.0.0.1", port, noDelay: true });
    state.accepted++;
    for (const socket of [near, far]) sockets.push(socket.on("error", () => {}));
    carry(near, far).catch(() => far.destroy());
    carry(far, near).catch(() => near.destroy());
  });
  const state = {
    address: await listen(t, server),
    upstream,
    bytesPerMs,
    accepted: 0,
    cut() {
      for (const socket of sockets) socket.destroy();
    },
    forget() {
      for (const socket of sockets) forgotten.add(socket);
    },
  };
  t.after(state.cut);
  return state;
}
