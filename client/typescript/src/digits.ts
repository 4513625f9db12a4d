import { randomFillSync } from "node:crypto";

/** Exactly uniform digits below `base`. Only tests pass `fill`. */
export function drawDigits(
  count: number,
  base: number,
  fill: (bytes: Uint8Array) => void = randomFillSync,
): Uint8Array {
  // The bytes from here on would favour the small digits.
  const limit = 256 - (256 % base);
  const digits = new Uint8Array(count);
  let drawn = 0;
  while (drawn < count) {
    const bytes = new Uint8Array(count - drawn);
    fill(bytes);
    for (const byte of bytes) {
      if (byte < limit) digits[drawn++] = byte % base;
    }
  }
  return digits;
}

export function packDigits(digits: Uint8Array, base: number): Uint8Array {
  const bits = 32 - Math.clz32(base - 1);
  const packed = new Uint8Array(Math.ceil((digits.length * bits) / 8));
  for (let index = 0; index < digits.length; index++) {
    const bit = index * bits;
    const shifted = digits[index]! << (bit % 8);
    packed[bit >> 3]! |= shifted;
    if ((bit % 8) + bits > 8) packed[(bit >> 3) + 1]! |= shifted >> 8;
  }
  return packed;
}
