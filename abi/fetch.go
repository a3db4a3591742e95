package abi

import (
	"cmp"
	"encoding/base64"
	"maps"
	"slices"
	"unicode/utf8"

	"github.com/lamina-run/lamina/abi/accp"
)

// FetchRequest is req:fetch, an HTTP request that the host makes for a plugin.
type FetchRequest struct {
	Method  string // GET when empty
	URL     string
	Headers map[string]string
	Body    []byte
}

// FetchResult is done:fetch. An HTTP error status is a result like any other.
type FetchResult struct {
	Status  int
	Headers map[string]string
	Body    []byte
}

// Frame implements [Message].
func (m FetchRequest) Frame() accp.Frame {
	b := build(accp.Request, opFetch)
	b.set("method", cmp.Or(m.Method, "GET"))
	b.set("url", m.URL)
	b.setContent(m.Headers, m.Body)
	return accp.Frame(b)
}

func readFetchRequest(r *fields) FetchRequest {
	return FetchRequest{Method: cmp.Or(r.text("method"), "GET"), URL: r.name("url"), Headers: readHeaders(r), Body: readBody(r)}
}

// Frame implements [Message].
func (m FetchResult) Frame() accp.Frame {
	b := build(accp.Done, opFetch)
	b.set("status", number(int64(m.Status)))
	b.setContent(m.Headers, m.Body)
	return accp.Frame(b)
}

// FetchResult reads the answer to a [FetchRequest].
func (s Sender) FetchResult(f accp.Frame) (FetchResult, error) {
	return answer(s, f, opFetch, func(r *fields) FetchResult {
		status, _ := r.integer("status")
		if status < 100 || status > 999 {
			r.fail(accp.InvalidType, "status", "must be an HTTP status")
		}
		return FetchResult{Status: int(status), Headers: readHeaders(r), Body: readBody(r)}
	})
}

func (b *builder) setContent(headers map[string]string, body []byte) {
	values := make(map[string]any, len(headers))
	for name, value := range headers {
		values[name] = mend(value)
	}
	b.set("headers", values)
	switch {
	case len(body) == 0:
	case utf8.Valid(body):
		b.set("body", string(body))
	default:
		b.set("body_base64", base64.StdEncoding.EncodeToString(body))
	}
}

func readHeaders(r *fields) map[string]string {
	values, _ := typed[map[string]any](r, "headers", "a map")
	if len(values) == 0 {
		return nil
	}
	headers := make(map[string]string, len(values))
	for _, name := range slices.Sorted(maps.Keys(values)) {
		value, ok := values[name].(string)
		if !ok {
			r.mistyped("headers."+name, "a string", values[name])
			return nil
		}
		headers[name] = value
	}
	return headers
}

func readBody(r *fields) []byte {
	text, hasText := typed[string](r, "body", "a string")
	encoded, hasEncoded := typed[string](r, "body_base64", "a string")
	switch {
	case hasText && hasEncoded:
		r.fail(accp.InvalidType, "body_base64", "cannot be given with body")
	case hasText:
		return []byte(text)
	case hasEncoded:
		body, err := base64.StdEncoding.DecodeString(encoded)
		if err != nil {
			r.fail(accp.InvalidType, "body_base64", "is not base64: "+err.Error())
		}
		return body
	}
	return nil
}
