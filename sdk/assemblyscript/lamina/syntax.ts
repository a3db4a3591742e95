// The walk of arrays and objects, which frames and JSON share.
import { Bytes, isWellFormed } from "./bytes";
import { Kind, Value, array, fail, object } from "./value";

// The deepest that a host can be configured to send. It also ends the walk of a value that holds itself.
const MAX_DEPTH: i32 = 1040;

export const enum Char {
  Space = 0x20,
  Quote = 0x22,
  Dollar = 0x24,
  Percent = 0x25,
  Comma = 0x2c,
  Dash = 0x2d,
  Colon = 0x3a,
  Greater = 0x3e,
  At = 0x40,
  OpenArray = 0x5b,
  Backslash = 0x5c,
  CloseArray = 0x5d,
  Underscore = 0x5f,
  OpenMap = 0x7b,
  Bar = 0x7c,
  CloseMap = 0x7d,
  Tilde = 0x7e,
}

export abstract class Reader {
  at: i32 = 0;
  fault: Value | null = null;
  protected scratch: Bytes = new Bytes();

  constructor(readonly input: ArrayBuffer) {}

  protected abstract key(): string;
  protected abstract scalar(): Value;

  /** Skips whatever may stand between two tokens. */
  skip(): void {}

  get ok(): bool {
    return this.fault === null;
  }

  /** Returns the byte at an offset, or -1 past the end. */
  byte(at: i32): i32 {
    return at < this.input.byteLength ? <i32>load<u8>(changetype<usize>(this.input) + at) : -1;
  }

  take(c: i32): bool {
    if (!this.ok) return false;
    this.skip();
    if (this.byte(this.at) != c) return false;
    this.at++;
    return true;
  }

  /** Keeps the first fault, and returns it. */
  reject(code: string, cause: string): Value {
    if (this.ok) this.fault = fail(code, `${cause} at byte ${this.at}`);
    return this.fault!;
  }

  expect(c: i32): void {
    if (!this.take(c)) this.reject("E1001", "expected " + String.fromCharCode(c));
  }

  protected scratchText(): string {
    const text: string | null = this.scratch.text();
    if (text !== null) return text;
    this.reject("E1004", "text that is not UTF-8");
    return "";
  }

  /** Reads the members of an object that has been opened. */
  members(separator: i32, depth: i32): Value {
    const members: Value = object();
    if (this.take(Char.CloseMap)) return members;
    do {
      const key: string = this.key();
      if (members.has(key)) this.reject("E1001", "a key given twice");
      this.expect(Char.Colon);
      members.set<Value>(key, this.value(depth));
    } while (this.take(separator));
    this.expect(Char.CloseMap);
    return members;
  }

  /** Returns a value that means nothing unless the reader is still ok. */
  value(depth: i32): Value {
    if (depth > MAX_DEPTH) return this.reject("E1001", "nesting that is too deep");
    if (this.take(Char.OpenMap)) return this.members(Char.Comma, depth + 1);
    if (!this.take(Char.OpenArray)) return this.scalar();
    const items: Value = array();
    if (this.take(Char.CloseArray)) return items;
    do {
      items.push<Value>(this.value(depth + 1));
    } while (this.take(Char.Comma));
    this.expect(Char.CloseArray);
    return items;
  }
}

export abstract class Writer {
  out: Bytes = new Bytes();
  fault: Value | null = null;

  protected abstract key(key: string): void;
  protected abstract scalar(value: Value): void;

  protected utf8(text: string): Uint8Array {
    if (!isWellFormed(text)) this.fault = fail("E1004", "a string or key has half of a surrogate pair");
    return Uint8Array.wrap(String.UTF8.encode(text));
  }

  value(value: Value, separator: i32, depth: i32): void {
    if (depth > MAX_DEPTH) this.fault = fail("E1004", "a value is nested too deeply, or holds itself");
    if (value.failed) this.fault = value;
    if (this.fault !== null) return;
    if (value.kind < Kind.Array) {
      this.scalar(value);
      return;
    }
    const keys: string[] | null = value.kind == Kind.Object ? value.keys() : null;
    this.out.add(keys === null ? Char.OpenArray : Char.OpenMap);
    for (let i: i32 = 0; i < value.length && this.fault === null; i++) {
      if (i > 0) this.out.add(separator);
      if (keys !== null) {
        this.key(keys[i]);
        this.out.add(Char.Colon);
      }
      this.value(keys === null ? value.at(i) : value.field(keys[i]), Char.Comma, depth + 1);
    }
    this.out.add(keys === null ? Char.CloseArray : Char.CloseMap);
  }
}
