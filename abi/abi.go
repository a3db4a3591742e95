// Package abi is version 1 of the contract between Lamina and a plugin: the
// names of the WebAssembly imports and exports, and the shape of each frame.
//
// Each shape is a [Message]. A [Sender] reads frames back into shapes and
// checks every type. Those methods return an *[Error] when the peer answered
// fail:error, and an *[accp.Error] that names the field when the frame is not
// what it should be. docs/abi.md is the specification.
package abi

import "github.com/lamina-run/lamina/abi/accp"

// What a plugin imports.
const (
	ImportModule = "lamina:v1"
	ImportRead   = "read"
	ImportCall   = "call"
	ImportReply  = "reply"
)

// What a plugin exports. The last two are optional.
const (
	ExportMemory     = "memory"
	ExportHandle     = "lamina_v1_handle"
	ExportDescribe   = "lamina_v1_describe"
	ExportInitialize = "_initialize"
)

// HostAgent is the agent id in the host's frames.
const HostAgent = "host"

const (
	opLayer    = "layer"
	opTool     = "tool"
	opDelegate = "delegate"
	opFetch    = "fetch"
	opSecret   = "secret"
	opLog      = "log"
	opDescribe = "describe"
	opError    = "error"

	schemaTool  = "TC"
	schemaError = "ER"
)

// Message is one of this package's frame shapes.
type Message interface {
	// Frame returns the message without agent id and metadata, which an [accp.Session] adds.
	Frame() accp.Frame
}

// Sender is the side that a frame came from, which decides how it is read.
type Sender uint8

const (
	// FromGuest is how the host reads: an unknown key or a reference is an error.
	FromGuest Sender = iota
	// FromHost is how a plugin reads: unknown keys are ignored, so that a host can add some.
	FromHost
)

// Request reads a frame that asks for something. From the host it is a
// [LayerRequest] or [ToolRequest]. From a guest it is a [ToolRequest],
// [DelegateRequest], [FetchRequest], [SecretRequest] or [LogRequest].
func (s Sender) Request(f accp.Frame) (Message, error) {
	r := s.read(f)
	var m Message
	switch asks, guest := f.Intent == accp.Request, s == FromGuest; {
	case asks && f.Operation == opTool:
		m = readToolRequest(r)
	case asks && !guest && f.Operation == opLayer:
		m = readLayerRequest(r)
	case asks && guest && f.Operation == opFetch:
		m = readFetchRequest(r)
	case asks && guest && f.Operation == opSecret:
		m = SecretRequest{Name: r.name("name")}
	case asks && guest && f.Operation == opLog:
		m = readLogRequest(r)
	case f.Intent == accp.Escalate && guest && f.Operation == opDelegate:
		m = readDelegateRequest(r)
	default:
		return nil, violation(accp.InvalidIntent, "unknown request "+quote(kind(f)))
	}
	if err := r.close(); err != nil {
		return nil, err
	}
	return m, nil
}

// answer reads done:operation with shape, or turns fail:error into its error.
func answer[T any](s Sender, f accp.Frame, operation string, shape func(*fields) T) (T, error) {
	var none T
	r := s.read(f)
	if f.Intent == accp.Fail && f.Operation == opError {
		failure := readError(r)
		if err := r.close(); err != nil {
			return none, err
		}
		return none, failure
	}
	if f.Intent != accp.Done || f.Operation != operation {
		return none, violation(accp.InvalidIntent, "expected done:"+operation+" or fail:error, got "+quote(kind(f)))
	}
	v := shape(r)
	if err := r.close(); err != nil {
		return none, err
	}
	return v, nil
}

func kind(f accp.Frame) string { return string(f.Intent) + ":" + f.Operation }

// builder collects the parameters of an outgoing frame.
type builder accp.Frame

func build(intent accp.Intent, operation string) builder {
	return builder{Intent: intent, Operation: operation, Params: make(accp.Params, 0, 4)}
}

func (b *builder) set(key string, value any) {
	b.Params = append(b.Params, accp.Param{Key: key, Value: value})
}

func (b *builder) setIf(present bool, key string, value any) {
	if present {
		b.set(key, value)
	}
}
