package sandbox

import (
	"context"
	"encoding/binary"
	"slices"

	"github.com/lamina-run/lamina/internal/sandbox/wasi"
	"github.com/lamina-run/lamina/internal/sandbox/wasm"
)

// The modules that an Extism plugin imports from.
const (
	extismEnv  = "extism:host/env"
	extismUser = "extism:host/user"
)

// What the kernel's work costs. Bytes are priced as memory.copy prices them.
const (
	importFuel   = 16
	bytesPerFuel = 8
)

// The streams of the log, besides stdout and stderr.
const (
	streamInfo  wasi.Stream = "info"
	streamWarn  wasi.Stream = "warn"
	streamError wasi.Stream = "error"
	streamHost  wasi.Stream = "host"
	streamMCP   wasi.Stream = "mcp"
)

// levelInfo is Extism's number for the lowest level that is kept. Below it, plugins print whole
// payloads in the belief that nobody listens, and would run into limits.log_bytes.
const levelInfo = 2

// extismFunc is an import of at most two arguments and one result.
type extismFunc struct {
	params, results string
	run             extismHandler
}

type extismHandler func(s *extismSession, inv *invocation, a, b uint64) (uint64, error)

func extismImport(im wasm.Import) (hostFunc, bool) {
	var f extismFunc
	switch im.Module {
	case extismEnv:
		f = envFuncs[im.Name]
	case extismUser:
		f = mcpFunc(im.Name)
	}
	return hostFunc{wasm.Sig(f.params, f.results), func(inv *invocation, stack []uint64) error {
		if err := inv.charge(importFuel); err != nil {
			return err
		}
		var args [2]uint64
		copy(args[:], stack[:len(f.params)])
		result, err := f.run(inv.instance.session.(*extismSession), inv, args[0], args[1])
		if f.results != "" {
			stack[0] = result
		}
		return err
	}}, f.run != nil
}

var envFuncs = map[string]extismFunc{
	"alloc":         {"I", "I", func(s *extismSession, inv *invocation, n, _ uint64) (uint64, error) { return s.alloc(inv, n) }},
	"free":          {"I", "", (*extismSession).free},
	"length":        {"I", "I", (*extismSession).length},
	"length_unsafe": {"I", "I", (*extismSession).length},
	"load_u8":       {"I", "i", load(1)},
	"load_u64":      {"I", "I", load(8)},
	"store_u8":      {"Ii", "", store(1)},
	"store_u64":     {"II", "", store(8)},
	"memory_bytes":  {"", "I", report(func(s *extismSession) uint64 { return uint64(s.memory.Size()) })},
	"reset":         {"", "", report(func(s *extismSession) uint64 { s.end(); return 0 })},

	"input_set":      {"II", "", (*extismSession).setInput},
	"input_offset":   {"", "I", report(func(s *extismSession) uint64 { return s.input.offset })},
	"input_length":   {"", "I", report(func(s *extismSession) uint64 { return s.input.length })},
	"input_load_u8":  {"I", "i", loadInput(1)},
	"input_load_u64": {"I", "I", loadInput(8)},
	"output_set":     {"II", "", (*extismSession).setOutput},
	"output_offset":  {"", "I", report(func(s *extismSession) uint64 { return s.output.offset })},
	"output_length":  {"", "I", report(func(s *extismSession) uint64 { return s.output.length })},
	"error_set":      {"I", "", (*extismSession).setError},
	"error_get":      {"", "I", report(func(s *extismSession) uint64 { return s.complaint })},

	"config_get": {"I", "I", (*extismSession).configGet},
	"var_get":    {"I", "I", (*extismSession).varGet},
	"var_set":    {"II", "", (*extismSession).varSet},

	"http_request":     {"II", "I", (*extismSession).httpRequest},
	"http_status_code": {"", "i", report(func(s *extismSession) uint64 { return uint64(s.response.Status) })},
	"http_headers": {"", "I", func(s *extismSession, inv *invocation, _, _ uint64) (uint64, error) {
		return s.put(inv, s.response.Headers)
	}},

	"get_log_level": {"", "i", report(func(*extismSession) uint64 { return levelInfo })},
	"log_trace":     {"I", "", (*extismSession).free},
	"log_debug":     {"I", "", (*extismSession).free},
	"log_info":      {"I", "", logTo(streamInfo, "")},
	"log_warn":      {"I", "", logTo(streamWarn, "")},
	"log_error":     {"I", "", logTo(streamError, "")},
}

// mcpFunc finds an import that MCP-style plugins expect. A notification needs no answer, and goes to the log.
func mcpFunc(name string) extismFunc {
	switch name {
	case "create_elicitation", "create_message", "get_keyring_secret", "get_access_token":
		return extismFunc{"I", "I", ask(name)}
	case "list_roots":
		return extismFunc{"", "I", ask(name)}
	case "notify_logging_message", "notify_progress", "notify_resource_updated", "notify_url_elicitation_completed":
		return extismFunc{"I", "", logTo(streamMCP, name+" ")}
	case "notify_tool_list_changed", "notify_prompt_list_changed", "notify_resource_list_changed":
		return extismFunc{"", "", logTo(streamMCP, name)}
	}
	return extismFunc{}
}

func report(value func(*extismSession) uint64) extismHandler {
	return func(s *extismSession, _ *invocation, _, _ uint64) (uint64, error) { return value(s), nil }
}

func (s *extismSession) free(_ *invocation, offset, _ uint64) (uint64, error) {
	if s.memory.Free(offset); offset == s.input.offset {
		s.input.length = 0
	}
	return 0, nil
}

// length is how a PDK asks whether an offset is a block's, so none is a fault.
func (s *extismSession) length(_ *invocation, offset, _ uint64) (uint64, error) {
	block, _ := s.memory.Block(offset)
	return uint64(len(block)), nil
}

func (s *extismSession) read(offset, width uint64) (uint64, error) {
	span, ok := s.memory.Span(offset, width)
	switch {
	case !ok:
		return 0, badHandle()
	case width == 1:
		return uint64(span[0]), nil
	}
	return binary.LittleEndian.Uint64(span), nil
}

func load(width uint64) extismHandler {
	return func(s *extismSession, _ *invocation, offset, _ uint64) (uint64, error) { return s.read(offset, width) }
}

// loadInput gives 0 past the end of the input, as Extism's kernel does.
func loadInput(width uint64) extismHandler {
	return func(s *extismSession, _ *invocation, index, _ uint64) (uint64, error) {
		if index >= s.input.length {
			return 0, nil
		}
		return s.read(s.input.offset+index, width)
	}
}

func store(width uint64) extismHandler {
	return func(s *extismSession, _ *invocation, offset, value uint64) (uint64, error) {
		span, ok := s.memory.Span(offset, width)
		switch {
		case !ok:
			return 0, badHandle()
		case width == 1:
			span[0] = byte(value)
		default:
			binary.LittleEndian.PutUint64(span, value)
		}
		return 0, nil
	}
}

func (s *extismSession) setInput(_ *invocation, offset, length uint64) (uint64, error) {
	if _, ok := s.memory.Span(offset, length); !ok {
		return 0, badHandle()
	}
	s.input = extent{offset, length}
	return 0, nil
}

func (s *extismSession) setOutput(inv *invocation, offset, length uint64) (uint64, error) {
	output, ok := s.memory.Span(offset, length)
	if !ok {
		return 0, badHandle()
	}
	s.output = extent{offset, length}
	return 0, inv.checkOutput(len(output))
}

func (s *extismSession) setError(_ *invocation, offset, _ uint64) (uint64, error) {
	if _, ok := s.memory.Block(offset); !ok {
		return 0, badHandle()
	}
	s.complaint = offset
	return 0, nil
}

// answer frees the arguments only after it has made the result, which would otherwise be given a
// block that some PDKs go on to free for themselves.
func (s *extismSession) answer(inv *invocation, result []byte, arguments ...uint64) (uint64, error) {
	offset, err := s.put(inv, result)
	for _, argument := range arguments {
		s.memory.Free(argument)
	}
	return offset, err
}

func (s *extismSession) configGet(inv *invocation, key, _ uint64) (uint64, error) {
	name, err := s.get(inv, key)
	if err != nil {
		return 0, err
	}
	value, secret := s.spec.Secrets[string(name)]
	if !secret {
		value = s.spec.Config[string(name)]
	} else if err := inv.log(streamHost, []byte("read the secret "+string(name)+"\n")); err != nil {
		return 0, err
	}
	return s.put(inv, []byte(value))
}

func (s *extismSession) varGet(inv *invocation, key, _ uint64) (uint64, error) {
	name, err := s.get(inv, key)
	if err != nil {
		return 0, err
	}
	return s.answer(inv, s.vars[string(name)], key)
}

// pair is get for two blocks.
func (s *extismSession) pair(inv *invocation, a, b uint64) (first, second []byte, err error) {
	if first, err = s.get(inv, a); err == nil {
		second, err = s.get(inv, b)
	}
	return first, second, err
}

func (s *extismSession) varSet(inv *invocation, key, value uint64) (uint64, error) {
	name, data, err := s.pair(inv, key, value)
	if err == nil {
		err = s.setVar(inv, string(name), data, value != 0)
	}
	if err != nil {
		return 0, err
	}
	return s.answer(inv, nil, key, value)
}

func logTo(stream wasi.Stream, prefix string) extismHandler {
	return func(s *extismSession, inv *invocation, message, _ uint64) (uint64, error) {
		text, err := s.get(inv, message)
		if err != nil {
			return 0, err
		}
		defer s.memory.Free(message)
		return 0, inv.log(stream, slices.Concat([]byte(prefix), text[:min(len(text), inv.plugin.limits.LogBytes)], []byte("\n")))
	}
}

// httpRequest has no way to answer with an error, so a refusal ends the call, as it does in Extism's own hosts.
func (s *extismSession) httpRequest(inv *invocation, request, body uint64) (uint64, error) {
	head, data, err := s.pair(inv, request, body)
	if err == nil {
		err = inv.checkOutput(len(head) + len(data))
	}
	if err != nil {
		return 0, err
	}
	var response HTTPResponse
	if err := inv.onHost(inv.call.Extism != nil, func(ctx context.Context) (err error) {
		response, err = inv.call.Extism.Fetch(ctx, head, data)
		return err
	}); err != nil {
		return 0, err
	}
	s.response = HTTPResponse{Status: response.Status, Headers: response.Headers}
	return s.answer(inv, response.Body, request, body)
}

func ask(name string) extismHandler {
	return func(s *extismSession, inv *invocation, argument, _ uint64) (uint64, error) {
		question, err := s.get(inv, argument)
		if err == nil {
			err = inv.checkOutput(len(question))
		}
		if err != nil {
			return 0, err
		}
		var result []byte
		if err := inv.onHost(inv.call.Extism != nil, func(ctx context.Context) (err error) {
			result, err = inv.call.Extism.Ask(ctx, name, question)
			return err
		}); err != nil {
			return 0, err
		}
		return s.answer(inv, result, argument)
	}
}
