#include "lamina.h"

lam_value *layer(lam_value *config) {
  lam_value *sets = lam_get(config, "set"), *copy = lam_get(config, "copy"), *call = lam_get(config, "call");
  for (size_t i = 0; i < lam_len(sets); i++) lam_set(lam_text(lam_get(lam_at(sets, i), "path")), lam_get(lam_at(sets, i), "value"));
  if (copy) lam_set("C3.copy", lam_context(lam_text(copy)));
  if (call) {
    lam_value *res = lam_call(lam_text(call), lam_object({"value", lam_string(lam_layer_id())}));
    if (lam_failed(res)) return res;
    lam_set("C3.called", res);
  }
  if (lam_is_true(lam_get(config, "flags"))) lam_halt(), lam_require_hitl(), lam_branch_to("next"), lam_bypass("a"), lam_bypass("b");
  lam_decide("SEEN", "%s in %s after %s", lam_text(lam_context("C0.intent")), lam_layer_id(), lam_text(lam_get(lam_control(), "branch_to")));
  lam_cite("doc:1");
  return NULL;
}
