package abi

import "github.com/lamina-run/lamina/abi/accp"

// SecretRequest is req:secret.
type SecretRequest struct {
	Name string
}

// SecretResult is done:secret.
type SecretResult struct {
	Value string
}

// Frame implements [Message].
func (m SecretRequest) Frame() accp.Frame {
	b := build(accp.Request, opSecret)
	b.set("name", m.Name)
	return accp.Frame(b)
}

// Frame implements [Message].
func (m SecretResult) Frame() accp.Frame {
	b := build(accp.Done, opSecret)
	b.set("value", m.Value)
	return accp.Frame(b)
}

// SecretResult reads the answer to a [SecretRequest].
func (s Sender) SecretResult(f accp.Frame) (SecretResult, error) {
	return answer(s, f, opSecret, func(r *fields) SecretResult {
		value, ok := typed[string](r, "value", "a string")
		if !ok {
			r.fail(accp.InvalidType, "value", "is required")
		}
		return SecretResult{Value: value}
	})
}
