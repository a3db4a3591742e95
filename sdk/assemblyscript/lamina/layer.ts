import { Kind, Value, fail, object } from "./value";

function partOf(parent: Value, key: string, kind: Kind): Value {
  if (parent.field(key).isNull) parent.set<Value>(key, new Value(kind));
  return parent.field(key);
}

/** One run of a layer. Its paths are dotted, such as "C2.input.cluster". */
export class LayerCall {
  /** The layer's id in its stack. */
  readonly id: string;
  readonly config: Value;
  /** The flags that earlier layers set. */
  readonly control: Value;

  private context: Value;
  private changed: Value = object();
  private result: Value = object();
  private fault: Value | null = null;

  constructor(request: Value) {
    this.id = request.field("layer").text();
    this.config = request.field("config");
    this.control = request.field("control");
    this.context = partOf(request, "ctx", Kind.Object);
  }

  /** Returns the value at a path. Only set changes the host's copy. */
  get(path: string): Value {
    return this.context.get(path);
  }

  /** Replaces the value at a path, or deletes it if value is null. A bad path fails the layer. */
  set<T>(path: string, value: T): void {
    this.replace(path, Value.of<T>(value));
  }

  delete(path: string): void {
    this.replace(path, new Value());
  }

  private replace(path: string, value: Value): void {
    const keys: string[] = path.split(".");
    const valid: bool = keys.length > 1 && keys[0].length == 2 && keys[0] >= "C0" && keys[0] <= "C6" && !keys.includes("");
    let parent: Value = this.context;
    for (let i: i32 = 0; valid && i < keys.length - 1 && parent.kind == Kind.Object; i++) {
      if (value.isNull && parent.field(keys[i]).isNull) return;
      parent = partOf(parent, keys[i], Kind.Object);
    }
    if (!valid || parent.kind != Kind.Object) {
      this.fail(fail("E9999", `setting "${path}": a path starts with C0 to C6 and leads through objects to a key`));
      return;
    }
    if (value.isNull) parent.delete(keys[keys.length - 1]);
    else parent.set<Value>(keys[keys.length - 1], value);
    this.changed.set<bool>(path, true);
  }

  /** Fails the layer when it returns, and nothing that it set is sent. The first error is kept. */
  fail(error: Value): void {
    if (this.fault === null) this.fault = error.failed ? error : fail("E9999", error.text("the layer failed"));
  }

  /** Records a decision in the trace, under a code such as "PII_MASKED". */
  decide(code: string, reason: string = ""): void {
    partOf(this.result, "decisions", Kind.Array).push<Value>(object().set<string>("code", code).set<string>("reason", reason));
  }

  cite(ref: string): void {
    partOf(this.result, "refs", Kind.Array).push<string>(ref);
  }

  private get flags(): Value {
    return partOf(this.result, "control", Kind.Object);
  }

  halt(): void {
    this.flags.set<bool>("halt_pipeline", true);
  }

  requireHITL(): void {
    this.flags.set<bool>("require_hitl", true);
  }

  branchTo(id: string): void {
    this.flags.set<string>("branch_to", id);
  }

  bypass(id: string): void {
    partOf(this.flags, "bypass_layers", Kind.Array).push<string>(id);
  }

  /** Returns the params of done:layer, or an error. Each path that was set has its final value, unless one above it was set too. */
  answer(): Value {
    if (this.fault !== null) return this.fault!;
    const delta: Value = object();
    const paths: string[] = this.changed.keys();
    for (let i: i32 = 0; i < paths.length; i++) {
      const keys: string[] = paths[i].split(".");
      let value: Value = this.context;
      let covered: bool = false;
      for (let j: i32 = 0; j < keys.length; j++) {
        covered = covered || this.changed.has(keys.slice(0, j).join("."));
        value = value.field(keys[j]);
      }
      if (!covered) delta.set<Value>(paths[i], value);
    }
    return this.result.set<Value>("delta", delta);
  }
}
