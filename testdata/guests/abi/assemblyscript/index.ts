// The conformance guest. Its twins in Go and C behave alike.
import { LayerCall, Response, Value, badArgs, call, config, delegate, fail, fetch, fromJSON, log, object, plugin, randomBytes, secret, toJSON } from "lamina";
export * from "lamina/exports";

let calls: i32 = 0;

function relay(url: string): Value {
  let got: Response = fetch({ url });
  if (got.error === null) got = fetch({ method: "POST", url, headers: object().set("X-Tag", got.headers.get("x-tag")), bytes: got.bytes() });
  return got.error !== null ? got.error! : Value.of(got.status);
}

function ask(args: Value): Value {
  const op: string = args.get("op").text();
  const name: string = args.get("name").text();
  let res: Value = new Value();
  if (op == "tool") res = call(name, args.get("args"));
  if (op == "delegate") res = delegate(args.get("profile").text(), name, args.get("args"));
  if (op == "secret" && !(res = secret(name)).failed) res = Value.of(res.text().length);
  if (op == "relay") res = relay(args.get("url").text());
  if (!res.failed || args.get("pass").isTrue) return object().set("ok", res);
  log("warn", "went on after " + res.get("code").text());
  return object().set("code", res.get("code")).set("refused", res.refused).set("rule", res.get("rule").text());
}

function convert(args: Value): Value {
  const n: Value = args.get("value");
  return object().set("int", n.int(7)).set("uint", n.uint(7)).set("float", n.float());
}

function parse(args: Value): Value {
  const value: Value = fromJSON(args.get("text").text());
  return value.failed ? badArgs("not JSON") : object().set("value", value).set("text", toJSON(value));
}

function draw(args: Value): Value {
  return Value.of(load<u64>(randomBytes(8).dataStart) ^ reinterpret<u64>(Math.random()));
}

function crash(args: Value): Value {
  calls++;
  throw new Error("on purpose");
}

function run(layer: LayerCall): void {
  const sets: Value = layer.config.get("set");
  for (let i: i32 = 0; i < sets.length; i++) layer.set(sets.at(i).get("path").text(), sets.at(i).get("value"));
  if (layer.config.has("copy")) layer.set("C3.copy", layer.get(layer.config.get("copy").text()));
  if (layer.config.has("call")) {
    const res: Value = call(layer.config.get("call").text(), object().set("value", layer.id));
    if (res.failed) return layer.fail(res);
    layer.set("C3.called", res);
  }
  if (layer.config.get("flags").isTrue) {
    layer.halt();
    layer.requireHITL();
    layer.branchTo("next");
    layer.bypass("a");
    layer.bypass("b");
  }
  layer.decide("SEEN", `${layer.get("C0.intent").text()} in ${layer.id} after ${layer.control.get("branch_to").text()}`);
  layer.cite("doc:1");
}

plugin("conformance", "1.0")
  .layer(run)
  .wants(`{"dirs": [{"guest": "/data", "write": true}], "hosts": ["api.example.com"], "secrets": ["TOKEN"]}`)
  .tool({
    name: "echo",
    action: "write",
    description: "Returns its arguments.",
    inputSchema: `{"type": "object", "required": ["value"]}`,
    outputSchema: `{"type": "object"}`,
  }, (args: Value): Value => args)
  .tool({ name: "ask", action: "read" }, ask)
  .tool({ name: "convert", action: "read" }, convert)
  .tool({ name: "parse", action: "read" }, parse)
  .tool({ name: "config", action: "read" }, (args: Value): Value => config())
  .tool({ name: "count", action: "read" }, (args: Value): Value => Value.of(++calls))
  .tool({ name: "random", action: "read" }, draw)
  .tool({ name: "fail", action: "read" }, (args: Value): Value => fail("E4002", "the disk is 100% full"))
  .tool({ name: "crash", action: "read" }, crash)
  .tool({ name: "cycle", action: "read" }, (args: Value): Value => args.set("self", args));
