// lamina.h is the C SDK for Lamina plugins, ABI version 1. docs/languages.md is its manual.
//
// Include it anywhere, and write LAMINA_PLUGIN(...) in one file. Whatever it allocates lasts until
// the next invocation begins, so nothing is ever freed by hand. Names with lam__ are private.
#ifndef LAMINA_H
#define LAMINA_H

#include <math.h>
#include <stdarg.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define LAM__FN static __attribute__((unused))
#define LAM__PRINTF(n) __attribute__((format(printf, n, n + 1)))
#define LAM__IMPORT(module, name) __attribute__((import_module(module), import_name(name)))
// The deepest that a host can be configured to send. It also ends the walk of a value that holds itself.
#define LAM__MAX_DEPTH 1040

LAM__IMPORT("lamina:v1", "read") uint32_t lam__host_read(char *to, uint32_t cap);
LAM__IMPORT("lamina:v1", "call") uint32_t lam__host_call(const char *frame, uint32_t len);
LAM__IMPORT("lamina:v1", "reply") void lam__host_reply(const char *frame, uint32_t len);
LAM__IMPORT("wasi_snapshot_preview1", "random_get") int32_t lam__host_random(void *to, uint32_t len);

typedef enum { LAM_NULL, LAM_BOOL, LAM_NUMBER, LAM_STRING, LAM_ARRAY, LAM_OBJECT, LAM_ERROR } lam_kind;

typedef struct lam_value lam_value;

typedef struct {
  const char *key;
  size_t key_len;
  lam_value *value;
} lam_member;

// lam_value is a JSON value or an error. A NULL pointer reads as null everywhere.
struct lam_value {
  lam_kind kind;
  size_t len, cap; // len counts bytes, items or members, and is 1 for true.
  union {
    const char *text;    // A string, or a number with every digit. It ends in a NUL, and a string may hold more.
    lam_value **items;   // An array's.
    lam_member *members; // An object's or an error's, sorted by key.
  };
};

// lam_tool declares a tool. The schemas are JSON text, and the host checks arguments before run sees them.
typedef struct {
  const char *name, *action, *description, *input_schema, *output_schema;
  lam_value *(*run)(lam_value *args);
} lam_tool;

// lam_plugin declares a module. A layer returns NULL or an error. grants is JSON text.
typedef struct {
  const char *name, *version, *grants;
  const lam_tool *tools;
  lam_value *(*layer)(lam_value *config);
} lam_plugin;

// lam_request is an HTTP request. A body_len of 0 means strlen(body).
typedef struct {
  const char *method, *url;
  lam_value *headers;
  const char *body;
  size_t body_len;
} lam_request;

typedef struct {
  void *blocks; // Each starts with the address of the one before.
  char *spare;
  size_t room;
  unsigned sent, received;
  lam_value *request, *result, *changed, *fault;
} lam__invocation;

extern lam__invocation lam__now;

// Memory

// lam_alloc returns size bytes that last for this invocation. It traps at the memory limit.
LAM__FN void *lam_alloc(size_t size) {
  enum { block = 16384, header = 16 };
  if (size > SIZE_MAX / 2) __builtin_trap();
  size = size ? (size + 7) & ~(size_t)7 : 8;
  if (size > lam__now.room) {
    bool own = size > block / 4;
    char *fresh = malloc(header + (own ? size : block));
    if (!fresh) __builtin_trap();
    *(void **)fresh = lam__now.blocks;
    lam__now.blocks = fresh;
    if (own) return fresh + header;
    lam__now.spare = fresh + header, lam__now.room = block;
  }
  lam__now.spare += size, lam__now.room -= size;
  return lam__now.spare - size;
}

LAM__FN char *lam__copy(const void *bytes, size_t len) {
  char *copy = lam_alloc(len + 1);
  if (len) memcpy(copy, bytes, len);
  copy[len] = 0;
  return copy;
}

LAM__FN char *lam__format(const char *format, va_list args) {
  va_list again;
  va_copy(again, args);
  int len = vsnprintf(NULL, 0, format, again);
  va_end(again);
  if (len < 0) __builtin_trap();
  char *text = lam_alloc((size_t)len + 1);
  vsnprintf(text, (size_t)len + 1, format, args);
  return text;
}

#define LAM__FORMAT(text, format) \
  va_list args;                   \
  va_start(args, format);         \
  char *text = lam__format(format, args); \
  va_end(args)

// Reading values

LAM__FN lam_kind lam_kind_of(const lam_value *v) { return v ? v->kind : LAM_NULL; }

// lam_len counts a string's bytes, an array's items or an object's members. It is 0 for anything else.
LAM__FN size_t lam_len(const lam_value *v) { return lam_kind_of(v) >= LAM_STRING && v->kind != LAM_ERROR ? v->len : 0; }

// lam_text returns a string's bytes, or "" for any other value.
LAM__FN const char *lam_text(const lam_value *v) { return lam_kind_of(v) == LAM_STRING ? v->text : ""; }

LAM__FN bool lam_is_true(const lam_value *v) { return lam_kind_of(v) == LAM_BOOL && v->len; }

LAM__FN double lam_as_double(const lam_value *v, double otherwise) {
  return lam_kind_of(v) == LAM_NUMBER ? strtod(v->text, NULL) : otherwise;
}

// lam__whole finds the sign and size of a number that is exactly whole and below 2^64, however it is spelled.
LAM__FN bool lam__whole(const lam_value *v, bool *negative, uint64_t *size) {
  if (lam_kind_of(v) != LAM_NUMBER) return false;
  const char *p = v->text + (*negative = v->text[0] == '-'), *end = p + strcspn(p, "eE");
  long long places = (long long)strcspn(p, ".eE") + (*end ? strtol(end + 1, NULL, 10) : 0);
  for (*size = 0; p < end || (places > 0 && *size); p += p < end) {
    if (p < end && *p == '.') continue;
    unsigned digit = p < end ? (unsigned)(*p - '0') : 0;
    if (places-- <= 0) {
      if (digit) return false;
    } else if (*size > (UINT64_MAX - digit) / 10) {
      return false;
    } else {
      *size = *size * 10 + digit;
    }
  }
  return true;
}

// lam_as_int and lam_as_uint never round: a fraction, or a number out of range, gives otherwise.
LAM__FN int64_t lam_as_int(const lam_value *v, int64_t otherwise) {
  bool negative;
  uint64_t size;
  if (!lam__whole(v, &negative, &size) || size > (uint64_t)INT64_MAX + negative) return otherwise;
  return (int64_t)(negative ? 0 - size : size);
}

LAM__FN uint64_t lam_as_uint(const lam_value *v, uint64_t otherwise) {
  bool negative;
  uint64_t size;
  return lam__whole(v, &negative, &size) && !(negative && size) ? size : otherwise;
}

// lam_at returns an array's item, or NULL.
LAM__FN lam_value *lam_at(const lam_value *v, size_t i) { return lam_kind_of(v) == LAM_ARRAY && i < v->len ? v->items[i] : NULL; }

LAM__FN int lam__order(const void *left, const void *right) {
  const lam_member *a = left, *b = right;
  int order = memcmp(a->key, b->key, a->key_len < b->key_len ? a->key_len : b->key_len);
  return order ? order : (a->key_len > b->key_len) - (a->key_len < b->key_len);
}

// lam__find reports whether an object has a key, and where it is or belongs.
LAM__FN bool lam__find(const lam_value *v, const char *key, size_t len, size_t *at) {
  lam_member want = {key, len, NULL};
  *at = 0;
  for (size_t end = v->len; *at < end;) {
    size_t middle = *at + (end - *at) / 2;
    if (lam__order(&v->members[middle], &want) < 0) *at = middle + 1;
    else end = middle;
  }
  return *at < v->len && !lam__order(&v->members[*at], &want);
}

// lam_field returns an object's or error's member by its exact key, or NULL.
LAM__FN lam_value *lam_field(const lam_value *v, const char *key, size_t len) {
  size_t at;
  return lam_kind_of(v) >= LAM_OBJECT && lam__find(v, key, len, &at) ? v->members[at].value : NULL;
}

// lam_get follows a dotted path such as "nodes.0.name", and returns NULL if nothing is there.
LAM__FN lam_value *lam_get(const lam_value *v, const char *path) {
  for (size_t len;; path += len + 1) {
    len = strcspn(path, ".");
    bool index = lam_kind_of(v) == LAM_ARRAY && len && strspn(path, "0123456789") == len;
    lam_value *next = index ? lam_at(v, strtoul(path, NULL, 10)) : lam_field(v, path, len);
    if (!path[len]) return next;
    v = next;
  }
}

// Making values

LAM__FN lam_value *lam__new(lam_kind kind, const char *text, size_t len) {
  lam_value *v = lam_alloc(sizeof *v);
  *v = (lam_value){.kind = kind, .len = len, .text = text};
  return v;
}

LAM__FN lam_value *lam_null(void) { return lam__new(LAM_NULL, NULL, 0); }
LAM__FN lam_value *lam_bool(bool b) { return lam__new(LAM_BOOL, NULL, b); }
LAM__FN lam_value *lam_array(void) { return lam__new(LAM_ARRAY, NULL, 0); }

// lam_string and lam_string_n copy their text, which must be UTF-8 by the time it is sent.
LAM__FN lam_value *lam_string_n(const char *text, size_t len) { return lam__new(LAM_STRING, lam__copy(text, len), len); }
LAM__FN lam_value *lam_string(const char *text) { return text ? lam_string_n(text, strlen(text)) : NULL; }

LAM__FN LAM__PRINTF(1) lam_value *lam_stringf(const char *format, ...) {
  LAM__FORMAT(text, format);
  return lam__new(LAM_STRING, text, strlen(text));
}

LAM__FN lam_value *lam__as(lam_kind kind, lam_value *v) { return v->kind = kind, v; }
LAM__FN lam_value *lam_int(int64_t n) { return lam__as(LAM_NUMBER, lam_stringf("%lld", (long long)n)); }
LAM__FN lam_value *lam_uint(uint64_t n) { return lam__as(LAM_NUMBER, lam_stringf("%llu", (unsigned long long)n)); }

LAM__FN void lam__reserve(lam_value *v, size_t each) {
  if (v->len < v->cap) return;
  void *larger = lam_alloc((v->cap = v->cap ? 2 * v->cap : 4) * each);
  if (v->len) memcpy(larger, v->items, v->len * each);
  v->items = larger;
}

// lam_push adds an item to an array, and returns the array.
LAM__FN lam_value *lam_push(lam_value *array, lam_value *item) {
  if (lam_kind_of(array) != LAM_ARRAY) __builtin_trap();
  lam__reserve(array, sizeof item);
  array->items[array->len++] = item;
  return array;
}

// lam_put and lam_put_n set an object's member by its exact key, and return the object.
LAM__FN lam_value *lam_put_n(lam_value *object, const char *key, size_t len, lam_value *value) {
  size_t at;
  if (lam_kind_of(object) < LAM_OBJECT) __builtin_trap();
  if (!lam__find(object, key, len, &at)) {
    lam__reserve(object, sizeof(lam_member));
    memmove(object->members + at + 1, object->members + at, (object->len++ - at) * sizeof(lam_member));
    object->members[at] = (lam_member){lam__copy(key, len), len, NULL};
  }
  object->members[at].value = value;
  return object;
}

LAM__FN lam_value *lam_put(lam_value *object, const char *key, lam_value *value) { return lam_put_n(object, key, strlen(key), value); }

typedef struct {
  const char *key;
  lam_value *value;
} lam__pair;

LAM__FN lam_value *lam__object(const lam__pair *pairs, size_t count) {
  lam_value *object = lam__new(LAM_OBJECT, NULL, 0);
  for (size_t i = 1; i < count; i++) lam_put(object, pairs[i].key, pairs[i].value);
  return object;
}

// lam_object({"a", lam_int(1)}, {"b", lam_string("x")}) makes an object, and lam_object() an empty one.
#define lam_object(...) \
  lam__object((lam__pair[]){{0, 0}, __VA_ARGS__}, sizeof((lam__pair[]){{0, 0}, __VA_ARGS__}) / sizeof(lam__pair))

// Errors. One has the members code and msg, and from the host also retry, rule, hint and adcs.

// lam_fail makes an error with an ACCP code, such as "E4002", for a handler to return.
LAM__FN LAM__PRINTF(2) lam_value *lam_fail(const char *code, const char *format, ...) {
  LAM__FORMAT(text, format);
  bool retry = !strcmp(code, "E4002") || !strcmp(code, "E3001");
  return lam__as(LAM_ERROR, lam_object({"code", lam_string(code)}, {"msg", lam_string(text)}, {"retry", lam_bool(retry)}));
}

#define lam_bad_args(...) lam_fail("E4003", __VA_ARGS__)

LAM__FN bool lam_failed(const lam_value *v) { return lam_kind_of(v) == LAM_ERROR; }

// lam_refused reports whether v is the host's refusal for lack of authority or budget.
LAM__FN bool lam_refused(const lam_value *v) {
  const char *code = lam_failed(v) ? lam_text(lam_get(v, "code")) : "";
  return !strcmp(code, "E5001") || !strcmp(code, "E2003");
}

// lam_double makes a number that reads back as x, or an error if x is not finite.
LAM__FN lam_value *lam_double(double x) {
  if (!isfinite(x)) return lam_fail("E1004", "JSON has no number %f", x);
  for (int digits = 15;; digits++) {
    lam_value *v = lam_stringf("%.*g", digits, x);
    if (digits == 17 || strtod(v->text, NULL) == x) return lam__as(LAM_NUMBER, v);
  }
}

// Text

LAM__FN bool lam__digit(char c) { return c >= '0' && c <= '9'; }
LAM__FN bool lam__alnum(char c) { return lam__digit(c) || ((c | 32) >= 'a' && (c | 32) <= 'z'); }
LAM__FN bool lam__visible(char c) { return c >= '!' && c <= '~'; }
LAM__FN int lam__hex(char c) { return lam__digit(c) ? c - '0' : (c | 32) >= 'a' && (c | 32) <= 'f' ? (c | 32) - 'a' + 10 : -1; }
LAM__FN bool lam__is(const char *text, size_t len, const char *word) { return len == strlen(word) && !memcmp(text, word, len); }

LAM__FN bool lam__delimiter(char c) {
  switch (c) {
  case '@': case '>': case ':': case '{': case '}': case '[': case ']': case '|': case '$': case ',': case '~': case '\\':
    return true;
  }
  return false;
}

// lam_is_utf8 refuses overlong forms, surrogates and anything past U+10FFFF.
LAM__FN bool lam_is_utf8(const char *text, size_t len) {
  for (const unsigned char *p = (const unsigned char *)text, *end = p + len; p < end;) {
    uint32_t c = *p++;
    if (c < 0x80) continue;
    int more = c >= 0xF0 ? 3 : c >= 0xE0 ? 2 : 1;
    if (c < 0xC2 || c > 0xF4 || end - p < more) return false;
    uint32_t least = more == 3 ? 0x10000 : more == 2 ? 0x800 : 0x80;
    for (c &= 0x3Fu >> more; more--; c = c << 6 | (*p++ & 0x3F))
      if ((*p & 0xC0) != 0x80) return false;
    if (c < least || c > 0x10FFFF || (c >= 0xD800 && c <= 0xDFFF)) return false;
  }
  return true;
}

LAM__FN const char *lam__digits(const char *p) {
  while (lam__digit(*p)) p++;
  return p;
}

// lam__decimal returns the end of -?[0-9]+(\.[0-9]+)? at p, or NULL. The text must end in a NUL.
LAM__FN const char *lam__decimal(const char *p) {
  if (!lam__digit(*(p += *p == '-'))) return NULL;
  p = lam__digits(p);
  return *p == '.' && lam__digit(p[1]) ? lam__digits(p + 1) : p;
}

// lam__number is lam__decimal for a JSON number.
LAM__FN const char *lam__number(const char *p) {
  const char *first = p + (*p == '-'), *end = lam__decimal(p);
  if (!end || (*first == '0' && lam__digit(first[1]))) return NULL;
  if (*end != 'e' && *end != 'E') return end;
  end += end[1] == '+' || end[1] == '-' ? 2 : 1;
  return lam__digit(*end) ? lam__digits(end) : NULL;
}

// Decoding. Frames and JSON share the walk of arrays and objects.

typedef struct {
  const char *start, *p; // The text ends in a NUL, which no rule accepts.
  bool json;
  lam_value *fault;
} lam__reader;

LAM__FN lam_value *lam__reject(lam__reader *r, const char *code, const char *cause) {
  if (!r->fault) r->fault = lam_fail(code, "%s at byte %td", cause, r->p - r->start);
  return r->fault;
}

LAM__FN bool lam__take(lam__reader *r, char c) {
  if (r->json) r->p += strspn(r->p, " \t\r\n");
  return *r->p == c && r->p++;
}

LAM__FN lam_value *lam__word(lam__reader *r, bool dash) {
  const char *from = r->p;
  while (lam__alnum(*r->p) || *r->p == '_' || (dash && *r->p == '-')) r->p++;
  return r->p == from ? lam__reject(r, "E1001", "expected a name") : lam_string_n(from, (size_t)(r->p - from));
}

// lam__unescape undoes mark's hexadecimal escapes in v, which may shrink in place. Between quotes the mark is %.
LAM__FN lam_value *lam__unescape(lam__reader *r, lam_value *v, size_t from, size_t to, char mark) {
  char *text = (char *)v->text;
  for (v->len = 0; from < to; from++) {
    char c = text[from];
    if (c == mark) {
      if (to - from < 3 || lam__hex(text[from + 1]) < 0 || lam__hex(text[from + 2]) < 0) return lam__reject(r, "E1004", "a bad escape");
      c = (char)(lam__hex(text[from + 1]) << 4 | lam__hex(text[from + 2])), from += 2;
    } else if (c == '"') {
      return lam__reject(r, "E1004", "a quote inside quotes");
    } else if (c == '_') {
      c = ' ';
    }
    text[v->len++] = c;
  }
  text[v->len] = 0;
  return lam_is_utf8(text, v->len) ? v : lam__reject(r, "E1004", "text that is not UTF-8");
}

LAM__FN lam_value *lam__token(lam__reader *r, bool as_text) {
  const char *from = r->p;
  size_t len = 0;
  for (; lam__visible(*r->p) && (*r->p == '\\' || !lam__delimiter(*r->p)); r->p++, len++)
    if (*r->p == '\\' && !lam__delimiter(*++r->p)) return lam__reject(r, "E1001", "a backslash before no delimiter");
  if (!len) return lam__reject(r, *r->p == '$' ? "E2001" : "E1001", "expected a value");
  char *text = lam_alloc(len + 1);
  for (size_t i = 0; i < len; i++) text[i] = *(from += *from == '\\'), from++;
  text[len] = 0;
  lam_value *v = lam__new(LAM_STRING, text, len);
  bool number = !as_text && lam__decimal(text) == text + len;
  if (text[0] == '"') {
    len -= number = text[len - 1] == 'n';
    if (len < 2 || text[len - 1] != '"') return lam__reject(r, "E1004", "a quote that is not closed");
    if (lam_failed(lam__unescape(r, v, 1, len - 1, '%'))) return r->fault;
  } else if (!as_text && (lam__is(text, len, "true") || lam__is(text, len, "false"))) {
    return lam_bool(text[0] == 't');
  }
  if (number && lam__number(text) != text + v->len) return lam__reject(r, "E1004", "a bad number");
  return number ? lam__as(LAM_NUMBER, v) : v;
}

LAM__FN uint32_t lam__json_unit(lam__reader *r) {
  uint32_t unit = 0;
  for (int i = 0; i < 4; i++, r->p++) {
    if (lam__hex(*r->p) < 0) return lam__reject(r, "E1001", "a bad \\u escape"), 0;
    unit = unit << 4 | (uint32_t)lam__hex(*r->p);
  }
  return unit;
}

LAM__FN lam_value *lam__json_string(lam__reader *r) {
  if (!lam__take(r, '"')) return lam__reject(r, "E1001", "expected a string");
  const char *end = r->p;
  while (*end && *end != '"') end += *end == '\\' && end[1] ? 2 : 1;
  char *text = lam_alloc((size_t)(end - r->p) + 1), *out = text;
  while (r->p < end && !r->fault) {
    static const char names[] = "\"\\/bfnrt", bytes[] = "\"\\/\b\f\n\r\t";
    char c = *r->p++;
    if ((unsigned char)c < ' ') return lam__reject(r, "E1001", "a control character");
    if (c != '\\') {
      *out++ = c;
    } else if (*r->p && strchr(names, *r->p)) {
      *out++ = bytes[strchr(names, *r->p++) - names];
    } else if (*r->p == 'u') {
      uint32_t point = (r->p++, lam__json_unit(r));
      if (point >> 10 == 0x36 && r->p[0] == '\\' && r->p[1] == 'u') {
        uint32_t low = (r->p += 2, lam__json_unit(r));
        if (low >> 10 == 0x37) point = 0x10000 + ((point & 0x3FF) << 10 | (low & 0x3FF));
      }
      int more = (point > 0x7F) + (point > 0x7FF) + (point > 0xFFFF);
      *out++ = (char)((more ? 0xFF80u >> more : 0) | point >> 6 * more);
      while (more--) *out++ = (char)(0x80 | (point >> 6 * more & 0x3F));
    } else {
      return lam__reject(r, "E1001", "a bad escape");
    }
  }
  *out = 0;
  if (r->fault || !lam__take(r, '"')) return lam__reject(r, "E1001", "a string that is not closed");
  if (!lam_is_utf8(text, (size_t)(out - text))) return lam__reject(r, "E1004", "text that is not UTF-8");
  return lam__new(LAM_STRING, text, (size_t)(out - text));
}

LAM__FN lam_value *lam__json_scalar(lam__reader *r) {
  const char *from = r->p, *end = lam__number(from);
  if (end) return r->p = end, lam__as(LAM_NUMBER, lam_string_n(from, (size_t)(end - from)));
  if (!strncmp(from, "true", 4)) return r->p += 4, lam_bool(true);
  if (!strncmp(from, "false", 5)) return r->p += 5, lam_bool(false);
  if (!strncmp(from, "null", 4)) return r->p += 4, lam_null();
  return *from == '"' ? lam__json_string(r) : lam__reject(r, "E1001", "expected a value");
}

LAM__FN lam_value *lam__value(lam__reader *r, int depth);

// lam__members reads up to close. Only a frame's metadata closes with ], and its ids are text whatever they look like.
LAM__FN lam_value *lam__members(lam__reader *r, char separator, char close, int depth) {
  lam_value *object = lam_object();
  if (lam__take(r, close)) return object;
  bool sorted = true;
  do {
    lam_value *key = r->json ? lam__json_string(r) : lam__word(r, false);
    if (!r->fault && !r->json && !strncmp(key->text, "_x_", 3)) lam__unescape(r, key, 3, key->len, '_');
    if (r->fault || !lam__take(r, ':')) return lam__reject(r, "E1001", "expected a colon");
    bool id = close == ']' && key->len == 3 && strchr("mcas", key->text[0]) && !strcmp(key->text + 1, "id");
    lam_member member = {key->text, key->len, id ? lam__token(r, true) : lam__value(r, depth)};
    sorted = sorted && (!object->len || lam__order(&object->members[object->len - 1], &member) < 0);
    lam__reserve(object, sizeof member);
    object->members[object->len++] = member;
  } while (!r->fault && lam__take(r, separator));
  if (r->fault || !lam__take(r, close)) return lam__reject(r, "E1001", "expected a separator or the end of a map");
  if (!sorted) qsort(object->members, object->len, sizeof(lam_member), lam__order);
  for (size_t i = 1; !sorted && i < object->len; i++)
    if (!lam__order(&object->members[i - 1], &object->members[i])) return lam__reject(r, "E1001", "a key given twice");
  return object;
}

LAM__FN lam_value *lam__value(lam__reader *r, int depth) {
  if (depth > LAM__MAX_DEPTH) return lam__reject(r, "E1001", "nesting that is too deep");
  if (lam__take(r, '{')) return lam__members(r, ',', '}', depth + 1);
  if (!lam__take(r, '[')) return r->json ? lam__json_scalar(r) : lam__take(r, '~') ? lam_null() : lam__token(r, false);
  lam_value *array = lam_array();
  if (lam__take(r, ']')) return array;
  do lam_push(array, lam__value(r, depth + 1));
  while (!r->fault && lam__take(r, ','));
  return !r->fault && lam__take(r, ']') ? array : lam__reject(r, "E1001", "expected a comma or the end of an array");
}

// lam_from_json reads len bytes of JSON, or returns an error that names the byte at fault.
LAM__FN lam_value *lam_from_json(const char *text, size_t len) {
  text = lam__copy(text, len);
  lam__reader r = {text, text, true, NULL};
  lam_value *v = lam__value(&r, 0);
  r.p += strspn(r.p, " \t\r\n");
  return r.fault || r.p != text + len ? lam__reject(&r, "E1001", "text after the value") : v;
}

// LAM_JSON({"type": "object"}) is its argument as a string, without the backslashes.
#define LAM_JSON(...) #__VA_ARGS__

typedef struct {
  const char *kind, *mid; // kind is intent:operation.
  lam_value *params;      // Or an error.
} lam__frame;

LAM__FN lam__frame lam__receive(uint32_t len) {
  char *text = lam_alloc((size_t)len + 1);
  text[lam__host_read(text, len) == len ? len : 0] = 0;
  lam__reader r = {text, text, false, NULL};
  lam_value *intent = NULL, *operation = NULL, *params = NULL, *meta = NULL;
  if (lam__take(&r, '@') && !lam_failed(lam__word(&r, true)) && lam__take(&r, '>')) intent = lam__word(&r, false);
  if (intent && !r.fault && lam__take(&r, ':')) operation = lam__word(&r, false);
  if (operation && !r.fault && lam__take(&r, '{')) params = lam__members(&r, '|', '}', 0);
  if (params && !r.fault && lam__take(&r, '[')) meta = lam__members(&r, ',', ']', 0);
  const char *mid = lam_text(lam_get(meta, "mid"));
  uint64_t seq = lam_as_uint(lam_get(meta, "seq"), 0);
  if (r.p != text + len || strlen(mid) != 12 || strspn(mid, "0123456789abcdefABCDEF") != 12 || !seq) lam__reject(&r, "E1001", "a malformed frame");
  if (seq != lam__now.received + 1) lam__reject(&r, seq > lam__now.received ? "E3003" : "E3002", "a frame out of turn");
  if (r.fault) return (lam__frame){"", NULL, r.fault};
  lam__now.received++;
  return (lam__frame){lam_stringf("%s:%s", intent->text, operation->text)->text, mid, params};
}

// Encoding

typedef struct {
  char *text; // From malloc, so that it can grow in place.
  size_t len, cap;
  bool json;
  lam_value *fault;
} lam__writer;

LAM__FN void lam__byte(lam__writer *w, char c) {
  if (w->len == w->cap && !(w->text = realloc(w->text, w->cap += w->cap / 2 + 512))) __builtin_trap();
  w->text[w->len++] = c;
}

LAM__FN void lam__write(lam__writer *w, const char *text) {
  while (*text) lam__byte(w, *text++);
}

LAM__FN void lam__write_hex(lam__writer *w, const char *mark, char c) {
  lam__write(w, mark);
  lam__byte(w, "0123456789ABCDEF"[(unsigned char)c >> 4]);
  lam__byte(w, "0123456789ABCDEF"[c & 15]);
}

LAM__FN void lam__write_text(lam__writer *w, const char *text, size_t len, bool key) {
  if (!lam_is_utf8(text, len)) w->fault = lam_fail("E1004", "a string or key is not UTF-8");
  bool plain = len && !w->json;
  for (size_t i = 0; plain && i < len; i++) plain = key ? lam__alnum(text[i]) || text[i] == '_' : lam__visible(text[i]);
  if (key && !w->json) {
    if (!(plain = plain && strncmp(text, "_x_", 3))) lam__write(w, "_x_");
    for (size_t i = 0; i < len; i++) plain || lam__alnum(text[i]) ? lam__byte(w, text[i]) : lam__write_hex(w, "_", text[i]);
    return;
  }
  plain = plain && *text != '"' && strcmp(text, "true") && strcmp(text, "false") && strcmp(text, "null") && lam__decimal(text) != text + len;
  if (!plain) lam__byte(w, '"');
  for (size_t i = 0; i < len; i++) {
    char c = text[i];
    if (w->json ? c == '"' || c == '\\' : lam__delimiter(c)) lam__byte(w, '\\');
    if (w->json) (unsigned char)c < ' ' ? lam__write_hex(w, "\\u00", c) : lam__byte(w, c);
    else if (plain || (lam__visible(c) && c != '_' && c != '%' && c != '"')) lam__byte(w, c);
    else c == ' ' ? lam__byte(w, '_') : lam__write_hex(w, "%", c);
  }
  if (!plain) lam__byte(w, '"');
}

LAM__FN void lam__write_value(lam__writer *w, lam_value *v, char separator, int depth) {
  lam_kind kind = lam_kind_of(v);
  if (depth > LAM__MAX_DEPTH) w->fault = lam_fail("E1004", "a value is nested too deeply, or holds itself");
  if (kind == LAM_ERROR) w->fault = v;
  if (w->fault) return;
  if (kind == LAM_NULL) lam__write(w, w->json ? "null" : "~");
  if (kind == LAM_BOOL) lam__write(w, v->len ? "true" : "false");
  if (kind == LAM_STRING) lam__write_text(w, v->text, v->len, false);
  if (kind == LAM_NUMBER) {
    const char *point = strchr(v->text, '.');
    bool quoted = !w->json && (strpbrk(v->text, "eE") || (point && (strlen(point) > 7 || v->text[v->len - 1] == '0')));
    lam__write(w, quoted ? "\"" : ""), lam__write(w, v->text), lam__write(w, quoted ? "\"n" : "");
  }
  if (kind < LAM_ARRAY) return;
  lam__byte(w, kind == LAM_ARRAY ? '[' : '{');
  for (size_t i = 0; i < v->len && !w->fault; i++) {
    if (i) lam__byte(w, separator);
    if (kind == LAM_OBJECT) lam__write_text(w, v->members[i].key, v->members[i].key_len, true), lam__byte(w, ':');
    lam__write_value(w, kind == LAM_ARRAY ? v->items[i] : v->members[i].value, ',', depth + 1);
  }
  lam__byte(w, kind == LAM_ARRAY ? ']' : '}');
}

// lam_to_json returns v's JSON as a string, or an error.
LAM__FN lam_value *lam_to_json(lam_value *v) {
  lam__writer w = {.json = true};
  lam__write_value(&w, v, ',', 0);
  v = w.fault ? w.fault : lam_string_n(w.text, w.len);
  free(w.text);
  return v;
}

// lam__send makes a call, and stores the answer's length, or replies if answer is NULL. It returns an error or NULL.
LAM__FN lam_value *lam__send(const char *kind, lam_value *params, const char *cid, uint32_t *answer) {
  lam__writer w = {0};
  lam__write(&w, "@plugin>"), lam__write(&w, kind), lam__write_value(&w, params, '|', 0);
  if (!w.fault) {
    unsigned seq = ++lam__now.sent;
    lam__write(&w, lam_stringf("[mid:%012x,seq:%u,ts:0%s%s]", seq, seq, cid ? ",cid:" : "", cid ? cid : "")->text);
    if (answer) *answer = lam__host_call(w.text, w.len);
    else lam__host_reply(w.text, w.len);
  }
  free(w.text);
  return w.fault;
}

// Asking the host. Each function returns an error if the host refuses, and the plugin may go on.

LAM__FN lam_value *lam__ask(const char *kind, lam_value *params, const char *want, const char *field) {
  uint32_t len;
  lam_value *fault = lam__send(kind, params, NULL, &len);
  if (fault) return fault;
  lam__frame answer = lam__receive(len);
  if (lam_failed(answer.params) || !strcmp(answer.kind, "fail:error")) return lam__as(LAM_ERROR, answer.params);
  if (strcmp(answer.kind, want)) return lam_fail("E1002", "the host answered %s with %s", kind, answer.kind);
  return field ? lam_get(answer.params, field) : answer.params;
}

// lam_call calls a tool, and returns its result. args is an object or NULL.
LAM__FN lam_value *lam_call(const char *tool, lam_value *args) {
  return lam__ask("req:tool", lam_object({"tool", lam_string(tool)}, {"args", args}), "done:tool", "res");
}

// lam_delegate is lam_call as a profile, one link further down the chain.
LAM__FN lam_value *lam_delegate(const char *profile, const char *tool, lam_value *args) {
  return lam__ask("esc:delegate", lam_object({"profile", lam_string(profile)}, {"tool", lam_string(tool)}, {"args", args}), "done:tool", "res");
}

LAM__FN lam_value *lam_secret(const char *name) { return lam__ask("req:secret", lam_object({"name", lam_string(name)}), "done:secret", "value"); }

// lam_log writes a line at the level "debug", "info", "warn" or "error".
LAM__FN LAM__PRINTF(2) void lam_log(const char *level, const char *format, ...) {
  LAM__FORMAT(text, format);
  lam__ask("req:log", lam_object({"level", lam_string(level)}, {"msg", lam_string(text)}), "done:log", NULL);
}

#define LAM__BASE64 "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/"

LAM__FN lam_value *lam__to_base64(const unsigned char *bytes, size_t len) {
  char *text = lam_alloc(len / 3 * 4 + 5), *out = text;
  for (size_t i = 0; i < len; i += 3) {
    uint32_t group = 0;
    for (size_t j = i; j < i + 3; j++) group = group << 8 | (j < len ? bytes[j] : 0);
    for (size_t j = 0; j < 4; j++) *out++ = i + j <= len ? LAM__BASE64[group >> (18 - 6 * j) & 63] : '=';
  }
  *out = 0;
  return lam__new(LAM_STRING, text, (size_t)(out - text));
}

LAM__FN lam_value *lam__from_base64(const char *text) {
  char *bytes = lam_alloc(strlen(text) + 1), *out = bytes;
  const char *alphabet = LAM__BASE64, *found;
  for (uint32_t group = 0, bits = 0; *text && (found = strchr(alphabet, *text)); text++) {
    group = group << 6 | (uint32_t)(found - alphabet);
    if ((bits += 6) >= 8) *out++ = (char)(group >> (bits -= 8));
  }
  *out = 0;
  return lam__new(LAM_STRING, bytes, (size_t)(out - bytes));
}

// lam_fetch(.url = "https://example.com") returns {status, headers, body}. The body may be any bytes.
#define lam_fetch(...) lam__fetch((lam_request){__VA_ARGS__})

LAM__FN lam_value *lam__fetch(lam_request request) {
  lam_value *params = lam_object({"method", lam_string(request.method)}, {"url", lam_string(request.url)}, {"headers", request.headers});
  size_t len = request.body_len || !request.body ? request.body_len : strlen(request.body);
  if (len && lam_is_utf8(request.body, len)) lam_put(params, "body", lam_string_n(request.body, len));
  else if (len) lam_put(params, "body_base64", lam__to_base64((const unsigned char *)request.body, len));
  lam_value *answer = lam__ask("req:fetch", params, "done:fetch", NULL), *body = lam_get(answer, "body");
  if (lam_failed(answer)) return answer;
  if (!body) body = lam__from_base64(lam_text(lam_get(answer, "body_base64")));
  return lam_object({"status", lam_get(answer, "status")}, {"headers", lam_get(answer, "headers")}, {"body", body});
}

// lam_random fills a buffer from the host. Unlike rand and arc4random, it never repeats after a restore.
LAM__FN void lam_random(void *to, size_t len) {
  if (lam__host_random(to, len)) __builtin_trap();
}

// lam_config returns the entry's config, or NULL.
LAM__FN lam_value *lam_config(void) { return lam_get(lam__now.request, "config"); }

// Layers

// lam_context returns the value at a path such as "C2.input.cluster", or NULL. Only lam_set changes the host's copy.
LAM__FN lam_value *lam_context(const char *path) { return lam_get(lam_get(lam__now.request, "ctx"), path); }

// lam_layer_id is the layer's id in its stack, and lam_control holds the flags that earlier layers set.
LAM__FN const char *lam_layer_id(void) { return lam_text(lam_get(lam__now.request, "layer")); }
LAM__FN lam_value *lam_control(void) { return lam_get(lam__now.request, "control"); }

// lam_set replaces the value at a path, or deletes it if value is null. A bad path fails the layer when it returns.
LAM__FN void lam_set(const char *path, lam_value *value) {
  lam_value *at = lam_get(lam__now.request, "ctx");
  bool valid = path[0] == 'C' && path[1] >= '0' && path[1] <= '6' && path[2] == '.' && !strstr(path, "..") && path[strlen(path) - 1] != '.';
  const char *key = path;
  for (size_t len, i; valid && lam_kind_of(at) == LAM_OBJECT; key += len + 1) {
    len = strcspn(key, ".");
    bool found = lam__find(at, key, len, &i);
    if (!key[len]) {
      if (lam_kind_of(value) != LAM_NULL) lam_put_n(at, key, len, value);
      else if (found) memmove(at->members + i, at->members + i + 1, (--at->len - i) * sizeof(lam_member));
      lam_put(lam__now.changed, path, lam_bool(true));
      return;
    }
    if (!found || lam_kind_of(at->members[i].value) == LAM_NULL) {
      if (lam_kind_of(value) == LAM_NULL) return;
      lam_put_n(at, key, len, lam_object());
    }
    at = at->members[i].value;
  }
  if (!lam__now.fault) lam__now.fault = lam_fail("E9999", "setting \"%s\": a path starts with C0 to C6 and leads through objects to a key", path);
}

LAM__FN lam_value *lam__part(lam_value *of, const char *key, lam_kind kind) {
  if (!lam_get(of, key)) lam_put(of, key, lam__new(kind, NULL, 0));
  return lam_get(of, key);
}

// lam_decide records a decision in the trace, under a code such as "PII_MASKED".
LAM__FN LAM__PRINTF(2) void lam_decide(const char *code, const char *format, ...) {
  LAM__FORMAT(text, format);
  lam_push(lam__part(lam__now.result, "decisions", LAM_ARRAY), lam_object({"code", lam_string(code)}, {"reason", lam_string(text)}));
}

LAM__FN void lam_cite(const char *ref) { lam_push(lam__part(lam__now.result, "refs", LAM_ARRAY), lam_string(ref)); }

LAM__FN lam_value *lam__flags(void) { return lam__part(lam__now.result, "control", LAM_OBJECT); }
LAM__FN void lam_halt(void) { lam_put(lam__flags(), "halt_pipeline", lam_bool(true)); }
LAM__FN void lam_require_hitl(void) { lam_put(lam__flags(), "require_hitl", lam_bool(true)); }
LAM__FN void lam_branch_to(const char *id) { lam_put(lam__flags(), "branch_to", lam_string(id)); }
LAM__FN void lam_bypass(const char *id) { lam_push(lam__part(lam__flags(), "bypass_layers", LAM_ARRAY), lam_string(id)); }

// lam__delta gives each path that was set its final value, unless a path above it was set too.
LAM__FN lam_value *lam__delta(void) {
  lam_value *delta = lam_object();
  for (size_t i = 0; i < lam__now.changed->len; i++) {
    const char *path = lam__now.changed->members[i].key, *dot = strchr(path, '.');
    while (dot && !lam_field(lam__now.changed, path, (size_t)(dot - path))) dot = strchr(dot + 1, '.');
    if (dot) continue;
    lam_value *v = lam_get(lam__now.request, "ctx");
    for (const char *key = path; key; key = dot ? dot + 1 : NULL) dot = strchr(key, '.'), v = lam_field(v, key, strcspn(key, "."));
    lam_put(delta, path, v);
  }
  return delta;
}

// Serving

LAM__FN void lam__begin(void) {
  for (void *block = lam__now.blocks, *before; block; block = before) before = *(void **)block, free(block);
  lam__now = (lam__invocation){0};
  lam__now.result = lam_object(), lam__now.changed = lam_object();
}

LAM__FN void lam__finish(const char *kind, lam_value *params, const char *cid) {
  fflush(stdout); // A reactor never exits, so nothing else would.
  lam_value *e = lam_failed(params) ? params : lam__send(kind, params, cid, NULL);
  while (e) {
    lam_value *fields = lam_object({"schema", lam_string("ER")});
    const char *known[] = {"code", "msg", "retry", "rule", "hint", "adcs"};
    for (size_t i = 0; i < sizeof known / sizeof *known; i++) lam_put(fields, known[i], lam_get(e, known[i]));
    e = lam__send("fail:error", fields, cid, NULL);
  }
}

LAM__FN lam_value *lam__run_tool(const lam_plugin *plugin) {
  const char *name = lam_text(lam_get(lam__now.request, "tool"));
  for (const lam_tool *t = plugin->tools; t && t->name; t++)
    if (!strcmp(t->name, name) && t->run) return lam_object({"res", t->run(lam__part(lam__now.request, "args", LAM_OBJECT))});
  return lam_fail("E4001", "plugin %s has no tool \"%s\"", plugin->name, name);
}

LAM__FN void lam__handle(const lam_plugin *plugin, uint32_t len) {
  lam__begin();
  lam__frame request = lam__receive(len);
  lam_value *answer = lam__now.request = request.params;
  bool layer = plugin->layer && !strcmp(request.kind, "req:layer");
  if (layer) {
    answer = plugin->layer(lam_config());
    if (!lam_failed(answer)) answer = lam_put(lam__now.result, "delta", lam__delta());
  } else if (!strcmp(request.kind, "req:tool")) {
    answer = lam__run_tool(plugin);
  } else if (!lam_failed(answer)) {
    answer = lam_fail("E1002", "plugin %s does not answer %s", plugin->name, request.kind);
  }
  lam__finish(layer ? "done:layer" : "done:tool", lam__now.fault ? lam__now.fault : answer, request.mid);
}

LAM__FN lam_value *lam__declared(const char *json, const char *what, const char *of) {
  lam_value *v = json ? lam_from_json(json, strlen(json)) : NULL;
  return lam_failed(v) ? lam_fail("E9999", "the %s of %s is not JSON: %s", what, of, lam_text(lam_get(v, "msg"))) : v;
}

LAM__FN void lam__describe(const lam_plugin *plugin) {
  lam__begin();
  lam_value *tools = lam_array();
  for (const lam_tool *t = plugin->tools; t && t->name; t++)
    lam_push(tools, lam_object({"name", lam_string(t->name)}, {"action", lam_string(t->action)}, {"description", lam_string(t->description)},
                               {"input_schema", lam__declared(t->input_schema, "input_schema", t->name)},
                               {"output_schema", lam__declared(t->output_schema, "output_schema", t->name)}));
  lam__finish("done:describe",
              lam_object({"name", lam_string(plugin->name)}, {"version", lam_string(plugin->version)}, {"layer", lam_bool(plugin->layer != NULL)},
                         {"tools", tools}, {"grants", lam__declared(plugin->grants, "grants", plugin->name)}),
              NULL);
}

// LAM_TOOLS({.name = "a", .run = a}, {.name = "b", .run = b}) is the value of a plugin's tools.
#define LAM_TOOLS(...) (const lam_tool[]){__VA_ARGS__, {0}}

// LAMINA_PLUGIN(.name = "x", .tools = ..., .layer = ...); defines the module's exports.
#define LAMINA_PLUGIN(...)                                                                                              \
  static const lam_plugin lam__plugin = {__VA_ARGS__};                                                                  \
  __attribute__((export_name("lamina_v1_handle"))) void lam__export_handle(uint32_t len) { lam__handle(&lam__plugin, len); } \
  __attribute__((export_name("lamina_v1_describe"))) void lam__export_describe(void) { lam__describe(&lam__plugin); }   \
  lam__invocation lam__now

#endif
