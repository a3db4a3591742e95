/** A growing run of bytes. */
export class Bytes {
  buffer: ArrayBuffer = new ArrayBuffer(64);
  length: i32 = 0;

  get start(): usize {
    return changetype<usize>(this.buffer);
  }

  add(byte: i32): void {
    if (this.length == this.buffer.byteLength) {
      const larger: ArrayBuffer = new ArrayBuffer(this.length * 2);
      memory.copy(changetype<usize>(larger), this.start, this.length);
      this.buffer = larger;
    }
    store<u8>(this.start + this.length++, byte);
  }

  addASCII(text: string): void {
    for (let i: i32 = 0; i < text.length; i++) this.add(text.charCodeAt(i));
  }

  addHex(mark: string, byte: i32): void {
    this.addASCII(mark);
    this.add("0123456789ABCDEF".charCodeAt(byte >> 4));
    this.add("0123456789ABCDEF".charCodeAt(byte & 15));
  }

  /** Returns the bytes as text, or null unless they are UTF-8. */
  text(): string | null {
    return decodeUTF8(this.start, this.length);
  }
}

/** Unlike the library's decoder, refuses overlong forms, surrogates and anything past U+10FFFF. */
export function decodeUTF8(start: usize, length: i32): string | null {
  for (let at: usize = start, end: usize = start + length; at < end; ) {
    let c: i32 = load<u8>(at++);
    if (c < 0x80) continue;
    let more: i32 = c >= 0xf0 ? 3 : c >= 0xe0 ? 2 : 1;
    if (c < 0xc2 || c > 0xf4 || <i32>(end - at) < more) return null;
    const least: i32 = more == 3 ? 0x10000 : more == 2 ? 0x800 : 0x80;
    for (c &= 0x3f >> more; more > 0; more--) {
      const next: i32 = load<u8>(at++);
      if (next >> 6 != 2) return null;
      c = (c << 6) | (next & 0x3f);
    }
    if (c < least || c > 0x10ffff || c >> 11 == 0x1b) return null;
  }
  return String.UTF8.decodeUnsafe(start, length);
}

/** Reports whether text has no half of a surrogate pair, which UTF-8 cannot carry. */
export function isWellFormed(text: string): bool {
  for (let i: i32 = 0; i < text.length; i++) {
    const c: i32 = text.charCodeAt(i);
    if (c >> 11 == 0x1b && (c >> 10 != 0x36 || text.charCodeAt(++i) >> 10 != 0x37)) return false;
  }
  return true;
}

export function hexValue(c: i32): i32 {
  if (c >= 0x30 && c <= 0x39) return c - 0x30;
  return (c | 32) >= 0x61 && (c | 32) <= 0x66 ? (c | 32) - 0x57 : -1;
}

const BASE64: string = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";

export function toBase64(bytes: Uint8Array): string {
  const out: Bytes = new Bytes();
  for (let i: i32 = 0; i < bytes.length; i += 3) {
    let group: i32 = 0;
    for (let j: i32 = i; j < i + 3; j++) group = (group << 8) | (j < bytes.length ? <i32>bytes[j] : 0);
    for (let j: i32 = 0; j < 4; j++) out.add(i + j <= bytes.length ? BASE64.charCodeAt((group >> (18 - 6 * j)) & 63) : 0x3d);
  }
  return out.text()!;
}

export function fromBase64(text: string): Uint8Array {
  const out: Bytes = new Bytes();
  for (let i: i32 = 0, group: i32 = 0, bits: i32 = 0; i < text.length && text.charCodeAt(i) != 0x3d; i++) {
    const c: i32 = text.charCodeAt(i);
    group = (group << 6) | (c >= 0x61 ? c - 71 : c >= 0x41 ? c - 65 : c >= 0x30 ? c + 4 : c == 0x2b ? 62 : 63);
    bits += 6;
    if (bits >= 8) {
      bits -= 8;
      out.add(group >> bits);
    }
  }
  return Uint8Array.wrap(out.buffer, 0, out.length);
}
