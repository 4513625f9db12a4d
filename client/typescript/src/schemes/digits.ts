// getRandomValues refuses more at a time.
const DRAW_BYTES = 65_536;

function fillRandomly(bytes: Uint8Array): void {
  crypto.getRandomValues(bytes as Uint8Array<ArrayBuffer>);
}

/** Draws exactly uniform digits below `base`. Only tests pass `fill`. */
export function drawDigits(count: number, base: number, fill = fillRandomly): Uint8Array {
  // Bytes from this value up are rejected, since they would favour the small digits.
  const limit = 256 - (256 % base);
  const digits = new Uint8Array(count);
  let drawn = 0;
  while (drawn < count) {
    const bytes = new Uint8Array(Math.min(count - drawn, DRAW_BYTES));
    fill(bytes);
    for (let at = 0; at < bytes.length; at++) {
      const byte = bytes[at]!;
      if (byte >= limit) continue;
      digits[drawn] = byte % base;
      drawn += 1;
    }
  }
  return digits;
}

/** Packs digits at a fixed width, least significant bit first. */
export function packDigits(digits: Uint8Array, base: number): Uint8Array {
  const bits = 32 - Math.clz32(base - 1);
  const packed = new Uint8Array(Math.ceil((digits.length * bits) / 8));
  for (let index = 0; index < digits.length; index++) {
    const firstBit = index * bits;
    const byte = firstBit >> 3;
    const shift = firstBit % 8;
    const shifted = digits[index]! << shift;
    packed[byte]! |= shifted;
    const spillsOver = shift + bits > 8;
    if (spillsOver) packed[byte + 1]! |= shifted >> 8;
  }
  return packed;
}
