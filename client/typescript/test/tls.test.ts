import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import type { ServerOptions } from "../dist/index.js";
import { connect, pack, scratch, serve } from "./running.js";

function certify(name: string, names: string, issuer?: string) {
  const words = [
    "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2",
    `-subj /CN=${name} -keyout ${name}.key -out ${name}.pem -addext subjectAltName=${names}`,
    issuer ? `-CA ${issuer}.pem -CAkey ${issuer}.key -addext basicConstraints=CA:FALSE` : [],
  ];
  execFileSync("openssl", words.flat().join(" ").split(" "), { cwd: scratch, stdio: "pipe" });
  const [cert, key] = [join(scratch, `${name}.pem`), join(scratch, `${name}.key`)];
  const flags = ["--tls-cert", cert, "--tls-key", key];
  return { cert: readFileSync(cert, "utf8"), key: readFileSync(key), flags };
}

const ca = certify("ca", "DNS:ca.test").cert;
const leaf = certify("leaf", "IP:127.0.0.1,DNS:replica.test", "ca");
const user = certify("user", "DNS:user.test", "ca");
const own = certify("own", "DNS:own.test");
const { path, data } = pack(5000, 100);
const [plain, issued, selfSigned, mutual] = await Promise.all([
  serve(path),
  serve(path, ...leaf.flags),
  serve(path, ...own.flags),
  serve(path, ...leaf.flags, "--tls-client-ca", join(scratch, "ca.pem")),
]);
// Verification must hold even where the environment turns Node's default off.
process.env.NODE_TLS_REJECT_UNAUTHORIZED = "0";

const accepted: Record<string, ServerOptions> = {
  "an authority": { address: issued, ca },
  "an authority and a name": { address: issued, ca, name: "replica.test" },
  "a pinned leaf": { address: issued, pin: leaf.cert },
  "the first of a pinned chain": { address: issued, pin: leaf.cert + ca },
  "a pinned self-signed certificate": { address: selfSigned, pin: own.cert },
  "a client certificate": { address: mutual, ca, cert: user.cert, key: user.key },
};

const refused: Record<string, ServerOptions> = {
  "an unknown authority": { address: issued, tls: true },
  "another authority": { address: issued, ca: own.cert },
  "another name": { address: issued, ca, name: "other.test" },
  "another host": { address: selfSigned, ca: own.cert },
  "another pin": { address: issued, pin: user.cert },
  "a pin of the issuer": { address: issued, pin: ca },
  "another leaf of a pinned chain's issuer": { address: issued, pin: user.cert + ca },
  "the second of a pinned chain": { address: issued, pin: user.cert + leaf.cert },
  "no client certificate": { address: mutual, ca },
  "a stranger's client certificate": { address: mutual, ca, cert: own.cert, key: own.key },
  "plaintext to a TLS server": { address: issued },
};

for (const [name, server] of Object.entries(accepted)) {
  test(`accepted: ${name}`, async (t) => {
    const client = await connect(t, [server, plain]);
    assert.deepEqual(await client.read(1234, 500), data.slice(1234, 1734));
  });
}

for (const [name, server] of Object.entries(refused)) {
  test(`refused: ${name}`, async (t) => {
    const fault = { name: "ServerError", server: server.address, message: /UNAVAILABLE/ };
    await assert.rejects(connect(t, [server, plain]), fault);
  });
}

test("one certificate pinned for two servers is refused, however it is written", async (t) => {
  const rewritten = Buffer.from(`A note\n${leaf.cert}${ca}`.replaceAll("\n", "\r\n"));
  const servers = [
    { address: issued, pin: leaf.cert },
    { address: mutual, pin: rewritten, cert: user.cert, key: user.key },
  ];
  await assert.rejects(connect(t, servers), { name: "UsageError", message: /same pinned/ });
});

test("two pins may have the rest of their chains in common", async (t) => {
  await connect(t, [
    { address: issued, pin: leaf.cert + ca },
    { address: selfSigned, pin: own.cert + ca },
  ]);
});
