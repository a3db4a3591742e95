package plugin

import (
	"context"
	"errors"
	"slices"

	"github.com/lamina-run/lamina/abi"
	"github.com/lamina-run/lamina/abi/accp"
	"github.com/lamina-run/lamina/internal/failure"
	"github.com/lamina-run/lamina/internal/sandbox"
)

// session is an invocation of a module that speaks the Lamina ABI.
type session struct {
	invocation
	frames accp.Session
	// request is the mid of the host's request.
	request string
}

// exchange sends the request, serves the guest's calls and returns its final frame.
func (s *session) exchange(ctx context.Context, request abi.Message) (accp.Frame, *failure.Failure) {
	// The context and its partition stand above a value, and a plan or a combined result may hold another.
	s.frames = accp.Session{Agent: abi.HostAgent, Codec: accp.Codec{MaxBytes: s.Limits.FrameBytes, MaxDepth: 2*s.Limits.Nesting + 16}}
	frame := request.Frame()
	encoded, err := s.frames.Append(nil, &frame)
	if err != nil {
		return frame, failure.New(s.code, "the request to %s cannot be sent (limits.frame_bytes): %v", s.Name, err)
	}
	s.request = frame.Meta.MessageID
	reply, f := s.run(ctx, sandbox.Call{Request: encoded, OnCall: s.serve})
	if f != nil {
		return frame, f
	}
	frame, err = s.frames.Decode(reply)
	switch cid := frame.Meta.CorrelationID; {
	case err != nil:
		return frame, s.malformed(err)
	case cid != "" && cid != s.request:
		return frame, s.malformed(errors.New("its cid answers another request"))
	}
	s.hideSecrets(&frame)
	return frame, nil
}

func (s *session) hideSecrets(frame *accp.Frame) {
	for i := range frame.Params {
		frame.Params[i].Value = s.Secrets.HideValue(frame.Params[i].Value)
	}
}

func (s *session) malformed(err error) *failure.Failure {
	f := failure.New(s.code, "%s sent a malformed frame: %v", s.Name, err)
	if e, ok := errors.AsType[*accp.Error](err); ok {
		f.ACCP = e.Code
	}
	return f
}

// answerFailure explains why a final frame could not be read as a result.
func (s *session) answerFailure(err error) *failure.Failure {
	if _, ok := errors.AsType[*abi.Error](err); ok {
		return reported(s.Name, s.code, err)
	}
	return s.malformed(err)
}

// serve answers one of the guest's calls. A refusal is an answer. So is a frame
// that breaks a session rule, but one that is not ACCP at all ends the invocation.
func (s *session) serve(ctx context.Context, data []byte) ([]byte, error) {
	frame, err := s.frames.Codec.Decode(data)
	if err != nil {
		return nil, s.malformed(err)
	}
	var answer abi.Message
	switch err := s.frames.Accept(frame); {
	case errors.Is(err, accp.ErrExpired) || errors.Is(err, accp.ErrCancelled):
		return []byte{}, nil // The draft has these dropped without a word.
	case err != nil:
		answer = abi.AsError(err, accp.ParseError)
	case s.frames.Cancelled(s.request):
		return nil, failure.New(s.code, "%s cancelled its own request", s.Name)
	case frame.Intent == accp.Cancel:
		return s.encode(accp.Frame{Intent: accp.Ack, Operation: frame.Operation}, frame)
	default:
		answer = s.answer(ctx, frame)
	}
	encoded, err := s.encode(answer.Frame(), frame)
	if err != nil {
		return s.encode(abi.Errorf(accp.BudgetExceeded, "the answer cannot be sent (limits.frame_bytes): %v", err).Frame(), frame)
	}
	return encoded, nil
}

func (s *session) encode(answer, to accp.Frame) ([]byte, error) {
	answer.Meta.CorrelationID = to.Meta.MessageID
	return s.frames.Append(nil, &answer)
}

func (s *session) answer(ctx context.Context, frame accp.Frame) abi.Message {
	// A plugin that was given a secret may send it to its hosts, and nowhere else.
	if frame.Operation != "fetch" {
		s.hideSecrets(&frame)
	}
	request, err := abi.FromGuest.Request(frame)
	if err != nil {
		return abi.AsError(err, accp.ParseError)
	}
	var answer abi.Message
	var result any
	var f *failure.Failure
	switch request := request.(type) {
	case abi.ToolRequest:
		result, f = s.caller.Call(ctx, request.Tool, request.Args)
		answer = abi.ToolResult{Result: result}
	case abi.DelegateRequest:
		result, f = s.caller.Delegate(ctx, request.Profile, request.Tool, request.Args)
		answer = abi.ToolResult{Result: result}
	case abi.FetchRequest:
		answer, f = s.Egress.Fetch(ctx, s.caller, request)
	case abi.SecretRequest:
		var value string
		value, f = s.secret(request.Name)
		answer = abi.SecretResult{Value: value}
	case abi.LogRequest:
		s.logs.write(string(request.Level), []byte(request.Message+"\n"))
		answer = abi.LogResult{}
	default:
		return abi.Errorf(accp.InvalidIntent, "the host does not answer %s:%s", frame.Intent, frame.Operation)
	}
	if f != nil {
		return f.Frame()
	}
	return answer
}

// secret gives a secret to a plugin that is granted it, and notes the request in the plugin's log.
func (v *invocation) secret(name string) (string, *failure.Failure) {
	if !slices.Contains(v.Entry.Grants.Secrets, name) {
		name = v.caller.Trace().Name(name)
		v.logs.write("host", []byte("refused the secret "+name+"\n"))
		return "", failure.New(failure.Denied, "%s is not granted the secret %q", v.Name, name).By("grants.secrets", "add it to the entry's grants.secrets")
	}
	v.logs.write("host", []byte("read the secret "+name+"\n"))
	return v.Secrets.Value(name)
}
