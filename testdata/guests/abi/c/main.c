// The conformance guest. Its twins in Go and AssemblyScript behave alike.
#include "lamina.h"

// In layer.c, since the header must work in more than one file.
lam_value *layer(lam_value *config);

static int calls;

static const char *text(lam_value *args, const char *key) { return lam_text(lam_get(args, key)); }

static lam_value *relay(const char *url) {
  lam_value *got = lam_fetch(.url = url), *body = lam_get(got, "body");
  if (lam_failed(got)) return got;
  got = lam_fetch(.method = "POST", .url = url, .headers = lam_object({"X-Tag", lam_get(got, "headers.x-tag")}), .body = lam_text(body), .body_len = lam_len(body));
  return lam_failed(got) ? got : lam_get(got, "status");
}

static lam_value *ask(lam_value *args) {
  const char *op = text(args, "op"), *name = text(args, "name");
  lam_value *res = NULL;
  if (!strcmp(op, "tool")) res = lam_call(name, lam_get(args, "args"));
  if (!strcmp(op, "delegate")) res = lam_delegate(text(args, "profile"), name, lam_get(args, "args"));
  if (!strcmp(op, "secret") && !lam_failed(res = lam_secret(name))) res = lam_uint(lam_len(res));
  if (!strcmp(op, "relay")) res = relay(text(args, "url"));
  if (!lam_failed(res) || lam_is_true(lam_get(args, "pass"))) return lam_object({"ok", res});
  lam_log("warn", "went on after %s", text(res, "code"));
  return lam_object({"code", lam_get(res, "code")}, {"refused", lam_bool(lam_refused(res))}, {"rule", lam_string(text(res, "rule"))});
}

static lam_value *convert(lam_value *args) {
  lam_value *n = lam_get(args, "value");
  return lam_object({"int", lam_int(lam_as_int(n, 7))}, {"uint", lam_uint(lam_as_uint(n, 7))}, {"float", lam_double(lam_as_double(n, 0))});
}

static lam_value *parse(lam_value *args) {
  lam_value *v = lam_from_json(text(args, "text"), lam_len(lam_get(args, "text")));
  return lam_failed(v) ? lam_bad_args("not JSON") : lam_object({"value", v}, {"text", lam_to_json(v)});
}

static lam_value *draw(lam_value *args) {
  uint64_t n;
  lam_random(&n, sizeof n);
  return lam_uint(n);
}

static lam_value *crash(lam_value *args) {
  calls++;
  fputs("on purpose\n", stderr);
  abort();
}

static lam_value *cycle(lam_value *args) { return lam_put(args, "self", args); }
static lam_value *echo(lam_value *args) { return args; }
static lam_value *config(lam_value *args) { return lam_config(); }
static lam_value *count(lam_value *args) { return lam_int(++calls); }
static lam_value *fail(lam_value *args) { return lam_fail("E4002", "the disk is %d%% full", 100); }

#define TOOL(n, f) {.name = n, .action = "read", .run = f}

LAMINA_PLUGIN(.name = "conformance", .version = "1.0", .layer = layer,
              .grants = LAM_JSON({"dirs": [{"guest": "/data", "write": true}], "hosts": ["api.example.com"], "secrets": ["TOKEN"]}),
              .tools = LAM_TOOLS({.name = "echo", .action = "write", .description = "Returns its arguments.", .run = echo,
                                  .input_schema = LAM_JSON({"type": "object", "required": ["value"]}),
                                  .output_schema = LAM_JSON({"type": "object"})},
                                 TOOL("ask", ask), TOOL("convert", convert), TOOL("parse", parse), TOOL("config", config), TOOL("count", count),
                                 TOOL("random", draw), TOOL("fail", fail), TOOL("crash", crash), TOOL("cycle", cycle)));
