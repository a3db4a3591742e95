// A plugin's entry file has `export * from "lamina/exports";`, which makes these the module's exports.
import { describe, handle } from "./plugin";

export function lamina_v1_handle(length: i32): void {
  handle(length);
}

export function lamina_v1_describe(): void {
  describe();
}
