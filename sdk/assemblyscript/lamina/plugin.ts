import { Frame } from "./accp";
import { fromJSON } from "./json";
import { LayerCall } from "./layer";
import { begin, receive, reply } from "./session";
import { Value, array, fail, object } from "./value";

/** What a tool says of itself. The schemas are JSON text, and the host checks arguments before the tool sees them. */
export class Tool {
  name: string = "";
  /** "read", "write" or "irreversible". */
  action: string | null = null;
  description: string | null = null;
  inputSchema: string | null = null;
  outputSchema: string | null = null;
}

/** What the module offers. */
export class Plugin {
  name: string = "";
  version: string | null = null;
  private tools: Tool[] = [];
  private handlers: Array<(args: Value) => Value> = [];
  private layerHandler: ((layer: LayerCall) => void) | null = null;
  private grants: string | null = null;

  tool(tool: Tool, run: (args: Value) => Value): Plugin {
    this.tools.push(tool);
    this.handlers.push(run);
    return this;
  }

  layer(run: (layer: LayerCall) => void): Plugin {
    this.layerHandler = run;
    return this;
  }

  /** Tells the operator, in JSON, which dirs, hosts and secrets the plugin needs. Only the workspace grants them. */
  wants(grants: string): Plugin {
    this.grants = grants;
    return this;
  }

  /** Returns the params of done:describe. */
  description(): Value {
    const tools: Value = array();
    for (let i: i32 = 0; i < this.tools.length; i++) {
      const tool: Tool = this.tools[i];
      tools.push<Value>(
        object()
          .set<string>("name", tool.name)
          .set<string | null>("action", tool.action)
          .set<string | null>("description", tool.description)
          .set<Value>("input_schema", declared(tool.inputSchema, "inputSchema of " + tool.name))
          .set<Value>("output_schema", declared(tool.outputSchema, "outputSchema of " + tool.name)),
      );
    }
    return object()
      .set<string>("name", this.name)
      .set<string | null>("version", this.version)
      .set<bool>("layer", this.layerHandler !== null)
      .set<Value>("tools", tools)
      .set<Value>("grants", declared(this.grants, "grants of " + this.name));
  }

  /** Returns the params of the answer to a request, or an error. */
  answer(frame: Frame): Value {
    const layer: ((layer: LayerCall) => void) | null = this.layerHandler;
    if (frame.kind == "req:layer" && layer !== null) {
      const call: LayerCall = new LayerCall(frame.params);
      layer(call);
      return call.answer();
    }
    if (frame.kind != "req:tool") return frame.params.failed ? frame.params : fail("E1002", `plugin ${this.name} does not answer ${frame.kind}`);
    const name: string = frame.params.field("tool").text();
    const args: Value = frame.params.field("args");
    for (let i: i32 = 0; i < this.tools.length; i++) {
      if (this.tools[i].name == name) return object().set<Value>("res", this.handlers[i](args.isNull ? object() : args));
    }
    return fail("E4001", `plugin ${this.name} has no tool "${name}"`);
  }
}

function declared(json: string | null, what: string): Value {
  const value: Value = json === null ? new Value() : fromJSON(json);
  return value.failed ? fail("E9999", `the ${what} is not JSON: ${value.field("msg").text()}`) : value;
}

const served: Plugin = new Plugin();
let settings: Value = new Value();

/** Names the module. Call it at the top level of the entry file, which runs once, before the snapshot. */
export function plugin(name: string, version: string | null = null): Plugin {
  served.name = name;
  served.version = version;
  return served;
}

/** Returns the entry's config. */
export function config(): Value {
  return settings;
}

export function handle(length: i32): void {
  begin();
  const frame: Frame = receive(length);
  settings = frame.params.field("config");
  reply(frame.kind == "req:layer" ? "done:layer" : "done:tool", served.answer(frame), frame.mid);
}

export function describe(): void {
  begin();
  reply("done:describe", served.description(), "");
}
