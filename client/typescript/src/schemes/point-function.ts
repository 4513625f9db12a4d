// The keys of a distributed point function (Boyle, Gilboa and Ishai, 2016), with leaves of 128 bits.
//
// Two keys expand to bit strings that differ at one point alone, and either key by itself looks
// random to whoever cannot break AES. A node is 16 bytes: its lowest bit is the control bit, and the
// rest is its seed. Three slips would leave the bits right and give the point away:
// - A cipher with a fixed key can be run backwards. So every step, leaves too, is AES(s) XOR s.
// - The control bit must be cleared from seeds and from corrections, or it shows the path.
// - Every key needs a root of its own from the operating system.
import { concat, utf8 } from "../bytes.js";

const NODE_BYTES = 16;
const LEAF_BITS = 128;

type Node = Uint8Array<ArrayBuffer>;
type Cipher = Awaited<ReturnType<typeof importCipher>>;

/** The fixed, public ciphers that lead from a seed to its left child, its right child and its leaf. */
let ciphers: Promise<Cipher[]> | undefined;

function importCipher(key: string) {
  return crypto.subtle.importKey("raw", utf8(key) as Node, "AES-CTR", false, ["encrypt"]);
}

/** Returns the levels of a tree whose leaves cover the points from 0 to `messages`. */
function depthOf(messages: number): number {
  return 32 - Math.clz32(Math.floor(messages / LEAF_BITS));
}

export function keyBytes(messages: number): number {
  return 2 * NODE_BYTES + (NODE_BYTES + 1) * depthOf(messages);
}

function drawRoot(): Node {
  return crypto.getRandomValues(new Uint8Array(NODE_BYTES));
}

function controlOf(node: Node): number {
  return node[0]! & 1;
}

function withControl(node: Node, control: number): Node {
  const changed = node.slice();
  changed[0] = (node[0]! & ~1) | control;
  return changed;
}

/** Returns `node` XOR `other` if `bit` is 1, and `node` if it is 0, by the same work. */
function xorIf(bit: number, node: Node, other: Node): Node {
  return node.map((byte, at) => byte ^ (other[at]! & -bit));
}

/** Returns AES(seed) XOR seed. That is what counter mode makes of one block that is its own counter. */
async function step(cipher: Cipher, node: Node): Promise<Node> {
  const seed = withControl(node, 0);
  const mode = { name: "AES-CTR", counter: seed, length: 128 };
  return new Uint8Array(await crypto.subtle.encrypt(mode, cipher, seed));
}

/**
 * Makes the two servers' keys for a point from 0 to `messages`. Only tests pass `draw`.
 *
 * A key is its own root, followed by corrections that both keys share: 17 bytes for each level, and
 * 16 for the leaves. They make the two trees equal everywhere off the path to the point.
 */
export async function makeKeys(
  point: number,
  messages: number,
  draw = drawRoot,
): Promise<Uint8Array[]> {
  ciphers ??= Promise.all(
    ["left ", "right", "leaf "].map((to) => importCipher(`pcbr keys: ${to}`)),
  );
  const [left, right, leaf] = await ciphers;
  const childrenOf = (node: Node) => Promise.all([step(left!, node), step(right!, node)]);
  const leafNumber = Math.floor(point / LEAF_BITS);
  const roots = [withControl(draw(), 0), withControl(draw(), 1)];
  const corrections: Uint8Array[] = [];

  let nodes = roots; // each server's node on the path
  for (let level = depthOf(messages) - 1; level >= 0; level--) {
    const onPath = (leafNumber >> level) & 1;
    const children = await Promise.all(nodes.map(childrenOf));
    const differences = children[0]!.map((child, side) => xorIf(1, child, children[1]![side]!));

    // Once corrected, the children off the path are equal, and those on it differ in control.
    const seedCorrection = withControl(differences[1 - onPath]!, 0);
    const controls = differences.map((each, side) => controlOf(each) ^ Number(side === onPath));
    corrections.push(seedCorrection, Uint8Array.of(controls[0]! | (controls[1]! << 1)));

    const correction = withControl(seedCorrection, controls[onPath]!);
    nodes = nodes.map((node, n) => xorIf(controlOf(node), children[n]![onPath]!, correction));
  }

  const leaves = await Promise.all(nodes.map((node) => step(leaf!, node)));
  const leafCorrection = xorIf(1, leaves[0]!, leaves[1]!);
  const bitInLeaf = point % LEAF_BITS;
  leafCorrection[bitInLeaf >> 3]! ^= 1 << (bitInLeaf % 8);
  return roots.map((root) => concat([root, ...corrections, leafCorrection]));
}
