export enum Kind {
  Null,
  Bool,
  Number,
  String,
  Array,
  Object,
  Error,
}

export function isDigit(c: i32): bool {
  return c >= 0x30 && c <= 0x39;
}

function skipDigits(text: string, at: i32): i32 {
  while (isDigit(text.charCodeAt(at))) at++;
  return at;
}

/** Returns the end of -?[0-9]+(\.[0-9]+)? at the start of text, or -1. */
export function decimalEnd(text: string): i32 {
  const first: i32 = text.charCodeAt(0) == 0x2d ? 1 : 0;
  const end: i32 = skipDigits(text, first);
  if (end == first) return -1;
  return text.charCodeAt(end) == 0x2e && isDigit(text.charCodeAt(end + 1)) ? skipDigits(text, end + 1) : end;
}

export function isJSONNumber(text: string): bool {
  const first: i32 = text.charCodeAt(0) == 0x2d ? 1 : 0;
  let end: i32 = decimalEnd(text);
  if (end < 0 || (text.charCodeAt(first) == 0x30 && isDigit(text.charCodeAt(first + 1)))) return false;
  if (end == text.length) return true;
  if ((text.charCodeAt(end++) | 32) != 0x65) return false;
  if (text.charCodeAt(end) == 0x2b || text.charCodeAt(end) == 0x2d) end++;
  return end < text.length && skipDigits(text, end) == text.length;
}

/** Orders keys as their UTF-8 bytes, in which a surrogate pair comes after U+FFFF. */
function byBytes(a: string, b: string): i32 {
  for (let i: i32 = 0; i < a.length && i < b.length; i++) {
    const x: i32 = a.charCodeAt(i);
    const y: i32 = b.charCodeAt(i);
    if (x != y) return (x >> 11 == 0x1b ? x + 0x10000 : x) - (y >> 11 == 0x1b ? y + 0x10000 : y);
  }
  return a.length - b.length;
}

/** A JSON value or an error. Reading one never throws: what is not there is null. */
export class Value {
  private items: Value[] | null = null;
  private members: Map<string, Value> | null = null;

  /** raw is a string, a number with every digit, "true" or "false". */
  constructor(public kind: Kind = Kind.Null, readonly raw: string = "") {}

  /** Converts a Value, a string, a boolean, a number or an array of these. */
  static of<T>(from: T): Value {
    if (isBoolean<T>()) {
      return new Value(Kind.Bool, from ? "true" : "false");
    } else if (isInteger<T>()) {
      return new Value(Kind.Number, from.toString());
    } else if (isFloat<T>()) {
      const text: string = from.toString();
      return isFinite<T>(from) ? Value.number(text.endsWith(".0") ? text.slice(0, -2) : text) : fail("E1004", "JSON has no number " + text);
    } else if (changetype<usize>(from) == 0) {
      return new Value();
    } else if (isString<T>()) {
      return new Value(Kind.String, changetype<string>(from));
    } else if (isArray<T>()) {
      const list: Value = array();
      for (let i: i32 = 0; i < from.length; i++) list.push(from[i]);
      return list;
    } else {
      const value: Value | null = from;
      return value!;
    }
  }

  /** Makes a number of any size from its JSON text, or an error. */
  static number(text: string): Value {
    return isJSONNumber(text) ? new Value(Kind.Number, text) : fail("E1004", "not a JSON number");
  }

  get isNull(): bool {
    return this.kind == Kind.Null;
  }

  get isTrue(): bool {
    return this.kind == Kind.Bool && this.raw == "true";
  }

  /** Whether this is an error, whose members are code and msg, and from the host also retry, rule, hint and adcs. */
  get failed(): bool {
    return this.kind == Kind.Error;
  }

  /** Whether this is the host's refusal for lack of authority or budget. */
  get refused(): bool {
    const code: string = this.failed ? this.field("code").text() : "";
    return code == "E5001" || code == "E2003";
  }

  /** Counts an array's items or an object's members. */
  get length(): i32 {
    const items: Value[] | null = this.items;
    const members: Map<string, Value> | null = this.members;
    return items !== null ? items.length : members !== null && !this.failed ? members.size : 0;
  }

  text(otherwise: string = ""): string {
    return this.kind == Kind.String ? this.raw : otherwise;
  }

  float(otherwise: f64 = 0): f64 {
    return this.kind == Kind.Number ? parseFloat(this.raw) : otherwise;
  }

  /** Never rounds: a fraction, or a number out of range, gives otherwise. */
  int(otherwise: i64 = 0): i64 {
    const size: u64 = this.whole(u64.MAX_VALUE);
    const negative: bool = this.raw.startsWith("-");
    return size > <u64>i64.MAX_VALUE + <u64>negative ? otherwise : negative ? 0 - <i64>size : <i64>size;
  }

  uint(otherwise: u64 = 0): u64 {
    return this.raw.startsWith("-") && this.whole(1) != 0 ? otherwise : this.whole(otherwise);
  }

  /** Returns the size of a number that is exactly whole and below 2^64, however it is spelled. */
  private whole(otherwise: u64): u64 {
    if (this.kind != Kind.Number) return otherwise;
    const text: string = this.raw;
    const end: i32 = decimalEnd(text);
    let at: i32 = text.startsWith("-") ? 1 : 0;
    let places: f64 = <f64>(skipDigits(text, at) - at) + (end < text.length ? parseFloat(text.slice(end + 1)) : 0);
    let size: u64 = 0;
    for (; at < end || (places > 0 && size > 0); at++) {
      if (at < end && text.charCodeAt(at) == 0x2e) continue;
      const digit: u64 = at < end ? <u64>(text.charCodeAt(at) - 0x30) : 0;
      if (places > 0 ? size > (u64.MAX_VALUE - digit) / 10 : digit != 0) return otherwise;
      if (places-- > 0) size = size * 10 + digit;
    }
    return size;
  }

  at(index: i32): Value {
    const items: Value[] | null = this.items;
    return items !== null && index >= 0 && index < items.length ? items[index] : new Value();
  }

  has(key: string): bool {
    const members: Map<string, Value> | null = this.members;
    return members !== null && members.has(key);
  }

  /** Returns a member by its exact key. */
  field(key: string): Value {
    return this.has(key) ? this.members!.get(key) : new Value();
  }

  /** Follows a dotted path such as "nodes.0.name". */
  get(path: string): Value {
    const keys: string[] = path.split(".");
    let value: Value = this;
    for (let i: i32 = 0; i < keys.length; i++) {
      const key: string = keys[i];
      const isIndex: bool = value.kind == Kind.Array && key.length > 0 && key.length < 10 && skipDigits(key, 0) == key.length;
      value = isIndex ? value.at(i32.parse(key)) : value.field(key);
    }
    return value;
  }

  /** Lists an object's keys in order. */
  keys(): string[] {
    const members: Map<string, Value> | null = this.members;
    return members === null ? [] : members.keys().sort(byBytes);
  }

  /** Sets an object's member by its exact key, and returns the object. */
  set<T>(key: string, value: T): Value {
    assert(this.kind >= Kind.Object, "set needs an object");
    if (this.members === null) this.members = new Map<string, Value>();
    this.members!.set(key, Value.of<T>(value));
    return this;
  }

  delete(key: string): void {
    if (this.has(key)) this.members!.delete(key);
  }

  /** Adds an item to an array, and returns the array. */
  push<T>(item: T): Value {
    assert(this.kind == Kind.Array, "push needs an array");
    if (this.items === null) this.items = [];
    this.items!.push(Value.of<T>(item));
    return this;
  }
}

export function object(): Value {
  return new Value(Kind.Object);
}

export function array(): Value {
  return new Value(Kind.Array);
}

/** Makes an error with an ACCP code, such as "E4002", for a handler to return. */
export function fail(code: string, message: string): Value {
  return new Value(Kind.Error).set<string>("code", code).set<string>("msg", message).set<bool>("retry", code == "E4002" || code == "E3001");
}

/** Makes the error for arguments that will never work. */
export function badArgs(message: string): Value {
  return fail("E4003", message);
}
