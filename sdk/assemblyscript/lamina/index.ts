// The AssemblyScript SDK for Lamina plugins, ABI version 1. docs/languages.md is its manual.
export { Kind, Value, array, badArgs, fail, object } from "./value";
export { fromJSON, toJSON } from "./json";
export { Request, Response, call, delegate, fetch, log, randomBytes, secret } from "./host";
export { LayerCall } from "./layer";
export { Plugin, Tool, config, plugin } from "./plugin";
