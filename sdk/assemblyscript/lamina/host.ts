// What a plugin can ask of the host. A refusal is an error value, and the plugin may go on.
import { decodeUTF8, fromBase64, toBase64 } from "./bytes";
import { ask } from "./session";
import { fillRandom } from "./system";
import { Value, object } from "./value";

function part(answer: Value, key: string): Value {
  return answer.failed ? answer : answer.field(key);
}

/** Calls a tool, and returns its result. */
export function call(tool: string, args: Value = object()): Value {
  return part(ask("req:tool", object().set<string>("tool", tool).set<Value>("args", args), "done:tool"), "res");
}

/** Calls a tool as a profile, one link further down the chain. */
export function delegate(profile: string, tool: string, args: Value = object()): Value {
  return part(ask("esc:delegate", object().set<string>("profile", profile).set<string>("tool", tool).set<Value>("args", args), "done:tool"), "res");
}

export function secret(name: string): Value {
  return part(ask("req:secret", object().set<string>("name", name), "done:secret"), "value");
}

/** Writes a line at the level "debug", "info", "warn" or "error". */
export function log(level: string, message: string): void {
  ask("req:log", object().set<string>("level", level).set<string>("msg", message), "done:log");
}

/** Returns bytes from the host, which never repeat after a restore. */
export function randomBytes(length: i32): Uint8Array {
  const bytes: Uint8Array = new Uint8Array(length);
  fillRandom(bytes.dataStart, length);
  return bytes;
}

/** An HTTP request. Its body is bytes if they are given, and otherwise body. */
export class Request {
  url: string = "";
  method: string = "GET";
  headers: Value = object();
  body: string = "";
  bytes: Uint8Array | null = null;
}

/** An HTTP response. An error status is not a failure. */
export class Response {
  constructor(private answer: Value) {}

  /** Why there is no response, or null. */
  get error(): Value | null {
    return this.answer.failed ? this.answer : null;
  }

  get status(): i32 {
    return <i32>this.answer.field("status").int();
  }

  /** The headers, under lower-case names. */
  get headers(): Value {
    return this.answer.field("headers");
  }

  /** The body, or "" if it is not UTF-8. */
  text(): string {
    return this.answer.field("body").text();
  }

  bytes(): Uint8Array {
    const encoded: Value = this.answer.field("body_base64");
    return encoded.isNull ? Uint8Array.wrap(String.UTF8.encode(this.text())) : fromBase64(encoded.text());
  }
}

export function fetch(request: Request): Response {
  const params: Value = object().set<string>("method", request.method).set<string>("url", request.url).set<Value>("headers", request.headers);
  const bytes: Uint8Array | null = request.bytes;
  const body: string | null = bytes === null ? request.body : decodeUTF8(bytes.dataStart, bytes.length);
  if (body === null) params.set<string>("body_base64", toBase64(bytes!));
  else if (body != "") params.set<string>("body", body);
  return new Response(ask("req:fetch", params, "done:fetch"));
}
