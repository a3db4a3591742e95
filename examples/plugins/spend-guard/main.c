// Spend-guard is an example layer in C. It asks a tool what an order would cost, and
// holds the run for a person if that is over the limit, or if it cannot find out.
#include "lamina.h"

static lam_value *guard(lam_value *config) {
  int64_t limit = lam_as_int(lam_get(config, "limit_cents"), -1);
  if (limit < 0) return lam_fail("E9999", "config needs limit_cents, a whole number");
  lam_value *order = lam_context("C2.input.order");
  if (!order) return NULL;

  lam_value *quote = lam_call("shop.quote", lam_object({"order", order}));
  if (lam_failed(quote) && !lam_refused(quote)) return quote;
  int64_t cents = lam_as_int(lam_get(quote, "cents"), -1);
  if (cents < 0) {
    lam_decide("PRICE_UNKNOWN", "%s", lam_failed(quote) ? lam_text(lam_get(quote, "msg")) : "the quote has no price");
  } else {
    lam_set("C3.price_cents", lam_int(cents));
    lam_decide(cents > limit ? "OVER_LIMIT" : "WITHIN_LIMIT", "%lld of %lld cents", cents, limit);
  }
  if (cents < 0 || cents > limit) lam_require_hitl();
  return NULL;
}

LAMINA_PLUGIN(.name = "spend-guard", .version = "1.0.0", .layer = guard);
