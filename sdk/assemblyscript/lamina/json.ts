import { hexValue, isWellFormed } from "./bytes";
import { Char, Reader, Writer } from "./syntax";
import { Kind, Value, isJSONNumber } from "./value";

class JSONReader extends Reader {
  skip(): void {
    for (let c: i32 = this.byte(this.at); c == Char.Space || c == 9 || c == 10 || c == 13; c = this.byte(this.at)) this.at++;
  }

  private unit(): i32 {
    let unit: i32 = 0;
    for (let i: i32 = 0; i < 4; i++) unit = (unit << 4) | hexValue(this.byte(this.at++));
    if (unit < 0) this.reject("E1001", "a bad \\u escape");
    return unit;
  }

  protected key(): string {
    this.expect(Char.Quote);
    this.scratch.length = 0;
    while (this.ok) {
      const c: i32 = this.byte(this.at++);
      if (c == Char.Quote) break;
      if (c < Char.Space) this.reject("E1001", "a control character, or a string that is not closed");
      else if (c != Char.Backslash) this.scratch.add(c);
      else this.escape(this.byte(this.at++));
    }
    return this.scratchText();
  }

  private escape(name: i32): void {
    const simple: i32 = '"\\/bfnrt'.indexOf(String.fromCharCode(name));
    if (simple >= 0) {
      this.scratch.add('"\\/\b\f\n\r\t'.charCodeAt(simple));
      return;
    }
    if (name != 0x75) this.reject("E1001", "a bad escape");
    let text: string = String.fromCharCode(this.unit());
    if (!isWellFormed(text) && this.byte(this.at) == Char.Backslash && this.byte(this.at + 1) == 0x75) {
      this.at += 2;
      text += String.fromCharCode(this.unit());
    }
    const bytes: Uint8Array = Uint8Array.wrap(String.UTF8.encode(text));
    for (let i: i32 = 0; i < bytes.length; i++) this.scratch.add(bytes[i]);
  }

  protected scalar(): Value {
    if (this.byte(this.at) == Char.Quote) return new Value(Kind.String, this.key());
    this.scratch.length = 0;
    for (let c: i32 = this.byte(this.at); c > Char.Space && c != Char.Comma && c != Char.CloseArray && c != Char.CloseMap; c = this.byte(++this.at)) {
      this.scratch.add(c);
    }
    const word: string = this.scratchText();
    if (word == "null") return new Value();
    if (word == "true" || word == "false") return new Value(Kind.Bool, word);
    return isJSONNumber(word) ? new Value(Kind.Number, word) : this.reject("E1001", "expected a value");
  }
}

class JSONWriter extends Writer {
  protected key(key: string): void {
    const bytes: Uint8Array = this.utf8(key);
    this.out.add(Char.Quote);
    for (let i: i32 = 0; i < bytes.length; i++) {
      const c: i32 = bytes[i];
      if (c == Char.Quote || c == Char.Backslash) this.out.add(Char.Backslash);
      if (c < Char.Space) this.out.addHex("\\u00", c);
      else this.out.add(c);
    }
    this.out.add(Char.Quote);
  }

  protected scalar(value: Value): void {
    if (value.kind == Kind.String) this.key(value.raw);
    else this.out.addASCII(value.isNull ? "null" : value.raw);
  }
}

/** Reads JSON, or returns an error that names the byte at fault. */
export function fromJSON(text: string): Value {
  const reader: JSONReader = new JSONReader(String.UTF8.encode(text));
  const value: Value = reader.value(0);
  reader.skip();
  return reader.ok && reader.at == reader.input.byteLength ? value : reader.reject("E1001", "text after the value");
}

/** Returns a value's JSON as a string value, or an error. */
export function toJSON(value: Value): Value {
  const writer: JSONWriter = new JSONWriter();
  writer.value(value, Char.Comma, 0);
  return writer.fault !== null ? writer.fault! : new Value(Kind.String, writer.out.text()!);
}
