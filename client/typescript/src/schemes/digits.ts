// getRandomValues refuses more at a time.
const DRAW_BYTES = 65_536;

/** Exactly uniform digits below `base`. Only tests pass `fill`. */
export function drawDigits(
  count: number,
  base: number,
  fill: (bytes: Uint8Array) => void = (bytes) =>
    crypto.getRandomValues(bytes as Uint8Array<ArrayBuffer>),
): Uint8Array {
  // The bytes from here on would favour the small digits.
  const limit = 256 - (256 % base);
  const digits = new Uint8Array(count);
  let drawn = 0;
  while (drawn < count) {
    const bytes = new Uint8Array(Math.min(count - drawn, DRAW_BYTES));
    fill(bytes);
    for (let at = 0; at < bytes.length; at++) {
      const byte = bytes[at]!;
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
