import { X509Certificate } from "node:crypto";
import { isIP } from "node:net";
import {
  type ConnectionOptions,
  checkServerIdentity,
  createSecureContext,
  type PeerCertificate,
} from "node:tls";
import { UsageError } from "../errors.js";
import type { ServerOptions } from "../options.js";

/** Checks a server's TLS options, and returns Node's options and the pinned certificate, if any. */
export function tlsSettings(server: ServerOptions, host: string) {
  const { address, name = host } = server;
  if (server.ca !== undefined && server.pin !== undefined) {
    throw new UsageError(`${address}: give ca or pin, not both`);
  }
  if ((server.cert === undefined) !== (server.key === undefined)) {
    throw new UsageError(`${address}: give cert and key together`);
  }
  for (const key of ["ca", "pin", "cert", "key"] as const) {
    const pem = server[key];
    // Node takes an empty value for none, and would then trust the public authorities.
    const isEmpty = pem === null || pem?.length === 0;
    if (isEmpty) throw new UsageError(`${address}: ${key} is empty; give its PEM, or leave it out`);
  }
  if (typeof name !== "string" || !name) throw new UsageError(`${address}: name must be a name`);
  const { context, pinned } = loadCertificates(server);
  const checkIdentity = (_: string, peer: PeerCertificate) => {
    if (!pinned) return checkServerIdentity(name, peer);
    // As a trust anchor alone, a pinned certificate would also admit whatever it has signed.
    if (pinned.equals(peer.raw)) return undefined;
    return new Error("the certificate is not the pinned one");
  };
  const tls: ConnectionOptions = {
    secureContext: context,
    checkServerIdentity: checkIdentity,
    // This is stated so that NODE_TLS_REJECT_UNAUTHORIZED cannot turn the checks off.
    rejectUnauthorized: true,
    // TLS forbids an IP address here.
    servername: isIP(name) ? undefined : name,
  };
  return { tls, pinned };
}

function loadCertificates({ address, ca, pin, cert, key }: ServerOptions) {
  try {
    const roots = toBuffer(pin ?? ca);
    // Node accepts roots that are not certificates at all, so parse them here.
    const first = roots && new X509Certificate(roots);
    const context = createSecureContext({
      ca: roots,
      cert: toBuffer(cert),
      key: toBuffer(key),
      // A pinned leaf, or an intermediate authority, comes without its issuer.
      allowPartialTrustChain: roots !== undefined,
    });
    return { context, pinned: pin === undefined ? undefined : first?.raw };
  } catch (cause) {
    throw new UsageError(
      `${address}: a certificate or key is not valid PEM, or they do not match; give their contents, not paths`,
      {
        cause,
      },
    );
  }
}

function toBuffer(pem: string | Uint8Array | undefined): Buffer | undefined {
  return pem === undefined ? undefined : Buffer.from(pem);
}
