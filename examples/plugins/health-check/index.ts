// Health-check is an example tool in AssemblyScript. It asks a service's API how the service is doing.
import { Response, Value, config, fail, fetch, fromJSON, log, object, plugin, secret } from "lamina";
export * from "lamina/exports";

function check(args: Value): Value {
  const token: Value = secret("HEALTH_TOKEN");
  if (token.failed) return token;
  const service: string = args.get("service").text();
  const url: string = `${config().get("url").text("https://status.example.com")}/health/${encodeURIComponent(service)}`;
  const response: Response = fetch({ url, headers: object().set("X-Token", token) });
  if (response.error !== null) return response.error!;
  if (response.status != 200) {
    log("warn", `${service} answered ${response.status}`);
    return object().set("healthy", false).set("status", response.status);
  }
  const report: Value = fromJSON(response.text());
  if (report.failed) return fail("E4002", "the report is not JSON: " + report.get("msg").text());
  return object().set("healthy", report.get("state").text() == "up").set("status", 200).set("report", report);
}

plugin("health-check", "1.0.0")
  .wants(`{"hosts": ["status.example.com"], "secrets": ["HEALTH_TOKEN"]}`)
  .tool({
    name: "health.check",
    action: "read",
    description: "Says whether a service is up.",
    inputSchema: `{"type": "object", "required": ["service"], "properties": {"service": {"type": "string", "pattern": "^[a-z0-9-]+$"}}}`,
  }, check);
