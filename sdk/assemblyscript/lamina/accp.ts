// Frames, as docs/abi.md specifies them.
import { hexValue } from "./bytes";
import { Char, Reader, Writer } from "./syntax";
import { Kind, Value, decimalEnd, isDigit, isJSONNumber, object } from "./value";

function isAlphanumeric(c: i32): bool {
  return isDigit(c) || ((c | 32) >= 0x61 && (c | 32) <= 0x7a);
}

function isVisible(c: i32): bool {
  return c > Char.Space && c <= Char.Tilde;
}

function isDelimiter(c: i32): bool {
  return c == Char.Dollar || c == Char.Comma || c == Char.Colon || c == Char.Greater || c == Char.At ||
    (c >= Char.OpenArray && c <= Char.CloseArray) || (c >= Char.OpenMap && c <= Char.Tilde);
}

export class Frame {
  /** intent:operation, or empty if the frame was rejected. */
  kind: string = "";
  /** The params, or why the frame was rejected. */
  params: Value = new Value();
  mid: string = "";
}

class FrameReader extends Reader {
  word(dash: bool): string {
    this.scratch.length = 0;
    for (let c: i32 = this.byte(this.at); isAlphanumeric(c) || c == Char.Underscore || (dash && c == Char.Dash); c = this.byte(++this.at)) {
      this.scratch.add(c);
    }
    if (this.scratch.length == 0) this.reject("E1001", "expected a name");
    return this.scratchText();
  }

  private scratchAt(i: i32): i32 {
    return load<u8>(this.scratch.start + i);
  }

  /** Undoes mark's hexadecimal escapes in part of the scratch, which shrinks in place. */
  private unescape(from: i32, to: i32, mark: i32): string {
    for (this.scratch.length = 0; from < to; from++) {
      let c: i32 = this.scratchAt(from);
      if (c == mark) {
        c = to - from < 3 ? -1 : (hexValue(this.scratchAt(from + 1)) << 4) | hexValue(this.scratchAt(from + 2));
        from += 2;
      } else if (c == Char.Quote) {
        c = -1;
      } else if (c == Char.Underscore) {
        c = Char.Space;
      }
      if (c < 0) this.reject("E1004", "a bad escape, or a quote inside quotes");
      this.scratch.add(c);
    }
    return this.scratchText();
  }

  protected key(): string {
    const word: string = this.word(false);
    return word.startsWith("_x_") ? this.unescape(3, word.length, Char.Underscore) : word;
  }

  protected scalar(): Value {
    return this.take(Char.Tilde) ? new Value() : this.token(false);
  }

  private token(asText: bool): Value {
    this.scratch.length = 0;
    for (let c: i32 = this.byte(this.at); isVisible(c) && (c == Char.Backslash || !isDelimiter(c)); c = this.byte(++this.at)) {
      if (c == Char.Backslash && !isDelimiter((c = this.byte(++this.at)))) return this.reject("E1001", "a backslash before no delimiter");
      this.scratch.add(c);
    }
    const length: i32 = this.scratch.length;
    if (length == 0) return this.reject(this.byte(this.at) == Char.Dollar ? "E2001" : "E1001", "expected a value");
    let text: string;
    let isNumber: bool;
    if (this.scratchAt(0) == Char.Quote) {
      isNumber = this.scratchAt(length - 1) == 0x6e;
      const close: i32 = length - (isNumber ? 2 : 1);
      if (close < 1 || this.scratchAt(close) != Char.Quote) return this.reject("E1004", "a quote that is not closed");
      text = this.unescape(1, close, Char.Percent);
    } else {
      text = this.scratchText();
      if (!asText && (text == "true" || text == "false")) return new Value(Kind.Bool, text);
      isNumber = !asText && decimalEnd(text) == length;
    }
    if (isNumber && !isJSONNumber(text)) return this.reject("E1004", "a bad number");
    return new Value(isNumber ? Kind.Number : Kind.String, text);
  }

  metadata(): Value {
    const meta: Value = object();
    this.expect(Char.OpenArray);
    do {
      const key: string = this.key();
      if (meta.has(key)) this.reject("E1001", "a key given twice");
      this.expect(Char.Colon);
      meta.set<Value>(key, key == "mid" || key == "cid" || key == "aid" || key == "sid" ? this.token(true) : this.value(0));
    } while (this.take(Char.Comma));
    this.expect(Char.CloseArray);
    return meta;
  }
}

function isMessageID(text: string): bool {
  for (let i: i32 = 0; i < text.length; i++) {
    if (hexValue(text.charCodeAt(i)) < 0) return false;
  }
  return text.length == 12;
}

/** Reads the frame that is to have the number seq. */
export function decode(input: ArrayBuffer, seq: u64): Frame {
  const reader: FrameReader = new FrameReader(input);
  reader.expect(Char.At);
  reader.word(true);
  reader.expect(Char.Greater);
  const intent: string = reader.word(false);
  reader.expect(Char.Colon);
  const operation: string = reader.word(false);
  reader.expect(Char.OpenMap);
  const params: Value = reader.members(Char.Bar, 0);
  const meta: Value = reader.metadata();
  const mid: string = meta.field("mid").text();
  const given: u64 = meta.field("seq").uint();
  if (reader.at != input.byteLength || !isMessageID(mid) || given == 0) reader.reject("E1001", "a malformed frame");
  if (given != seq) reader.reject(given > seq ? "E3003" : "E3002", "a frame out of turn");
  return reader.ok ? { kind: intent + ":" + operation, params, mid } : { params: reader.fault! };
}

export class FrameWriter extends Writer {
  protected key(key: string): void {
    let plain: bool = key.length > 0 && !key.startsWith("_x_");
    for (let i: i32 = 0; plain && i < key.length; i++) plain = isAlphanumeric(key.charCodeAt(i)) || key.charCodeAt(i) == Char.Underscore;
    this.out.addASCII(plain ? key : "_x_");
    if (plain) return;
    const bytes: Uint8Array = this.utf8(key);
    for (let i: i32 = 0; i < bytes.length; i++) {
      if (isAlphanumeric(bytes[i])) this.out.add(bytes[i]);
      else this.out.addHex("_", bytes[i]);
    }
  }

  private text(text: string): void {
    const bytes: Uint8Array = this.utf8(text);
    let bare: bool = text != "" && !text.startsWith('"') && text != "true" && text != "false" && text != "null" && decimalEnd(text) != text.length;
    for (let i: i32 = 0; bare && i < bytes.length; i++) bare = isVisible(bytes[i]);
    if (!bare) this.out.add(Char.Quote);
    for (let i: i32 = 0; i < bytes.length; i++) {
      const c: i32 = bytes[i];
      if (isDelimiter(c)) this.out.add(Char.Backslash);
      if (bare || (isVisible(c) && c != Char.Underscore && c != Char.Percent && c != Char.Quote)) this.out.add(c);
      else if (c == Char.Space) this.out.add(Char.Underscore);
      else this.out.addHex("%", c);
    }
    if (!bare) this.out.add(Char.Quote);
  }

  protected scalar(value: Value): void {
    const raw: string = value.raw;
    if (value.kind == Kind.String) {
      this.text(raw);
    } else if (value.kind == Kind.Number) {
      const point: i32 = raw.indexOf(".");
      const bare: bool = decimalEnd(raw) == raw.length && (point < 0 || (raw.length - point <= 7 && !raw.endsWith("0")));
      this.out.addASCII(bare ? raw : `"${raw}"n`);
    } else {
      this.out.addASCII(value.isNull ? "~" : raw);
    }
  }

  /** Writes a frame, unless that leaves a fault. cid may be empty. */
  frame(kind: string, params: Value, seq: u64, cid: string): void {
    this.out.addASCII("@plugin>" + kind);
    this.value(params, Char.Bar, 0);
    this.out.addASCII(`[mid:${seq.toString(16).padStart(12, "0")},seq:${seq},ts:0${cid == "" ? "" : ",cid:" + cid}]`);
  }
}
