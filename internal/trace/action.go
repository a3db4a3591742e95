package trace

import (
	"bytes"
	"crypto/ed25519"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/lamina-run/lamina/abi"
	"github.com/lamina-run/lamina/internal/failure"
	"github.com/lamina-run/lamina/internal/jsonv"
	"github.com/lamina-run/lamina/internal/ledger"
	"github.com/lamina-run/lamina/runtime/adcs"
	"github.com/lamina-run/lamina/runtime/aee"
)

// Action is what both action envelopes of a tool call say (ACP-RA 6.8.1). Here
// and in its parts, fields are in the order of their keys, so that
// encoding/json writes the canonical form that is hashed.
type Action struct {
	Actor      Actor          `json:"actor"`
	Chain      adcs.Chain     `json:"chain"`
	Context    ActionContext  `json:"context"`
	Execution  Execution      `json:"execution"`
	Decision   PolicyDecision `json:"policyDecision"`
	Request    ActionRequest  `json:"request"`
	Scope      Scope          `json:"scope"`
	WorkUnitID string         `json:"workUnitId"`
}

// Actor is the link that asked, and the layer that it was acting for.
type Actor struct {
	AgentID string `json:"agentId"`
	Layer   string `json:"layer"`
	Persona string `json:"persona"`
}

// ActionContext binds the action to the context that its layer was given.
type ActionContext struct {
	Bundles []BundleRef `json:"bundles"`
}

// BundleRef names a context by its digest.
type BundleRef struct {
	ID     string `json:"bundleId"`
	SHA256 string `json:"sha256"`
}

// Execution says what would run.
type Execution struct {
	Module  string `json:"module,omitempty"`
	Sandbox string `json:"sandboxProfile,omitempty"`
}

// PolicyDecision is the gateway's answer.
type PolicyDecision struct {
	ApprovalsRequired []string `json:"approvalsRequired"`
	Budgets           Budgets  `json:"budgets"`
	Decision          string   `json:"decision"`
	PolicyHash        string   `json:"policyHash"`
	ReasonCode        string   `json:"reasonCode"`
	Rule              string   `json:"rule,omitempty"`
}

// Budgets is what was reserved for the call.
type Budgets struct {
	Cents     int64 `json:"cents"`
	ToolCalls int64 `json:"toolCalls"`
}

// ActionRequest is what was asked for.
type ActionRequest struct {
	ActionType     abi.Action      `json:"actionType,omitempty"`
	Args           json.RawMessage `json:"args"`
	ArgsSchema     string          `json:"argsSchema,omitempty"`
	IdempotencyKey string          `json:"idempotencyKey"`
	ToolID         string          `json:"toolId"`
	ToolVersion    string          `json:"toolVersion,omitempty"`
}

// Scope names the authority under which the call was decided.
type Scope struct {
	PolicyBundleRef string `json:"policyBundleRef"`
	TrustScopeRef   string `json:"trustScopeRef"`
}

// The values of an ActionResult's status.
const (
	ActionDenied   = "denied"
	ActionExecuted = "executed"
	ActionFailed   = "failed"
)

// ActionResult is what came of a call.
type ActionResult struct {
	Cents       int64            `json:"cents"`
	Error       *failure.Failure `json:"error"`
	Fuel        int64            `json:"fuel"`
	MemoryBytes int64            `json:"memoryBytes,omitempty"`
	Output      json.RawMessage  `json:"output,omitempty"`
	Status      string           `json:"status"`
	// TimingUS is in whole microseconds, which every JSON library spells alike.
	TimingUS int64 `json:"timingMicros"`
}

// Seal is the part of an action envelope that vouches for the rest.
type Seal struct {
	Version   int    `json:"envelopeVersion"`
	ID        string `json:"envelopeId"`
	CreatedAt string `json:"createdAt"`
	Integrity struct {
		RequestHash string `json:"requestHash"`
		ResultHash  string `json:"resultHash,omitempty"`
	} `json:"integrity"`
	Signatures struct {
		Gateway struct {
			KeyID string `json:"keyId"`
			Sig   string `json:"sig"`
		} `json:"gateway"`
	} `json:"signatures"`
}

func (s *Seal) message() []byte {
	return []byte(ledger.ActionPrefix + s.ID + "\n" + s.CreatedAt + "\n" + s.Integrity.RequestHash + "\n" + s.Integrity.ResultHash)
}

// OpenAction is a recorded request that awaits its result.
type OpenAction struct {
	// ID is the request's envelope id.
	ID   string
	tool string
	body []byte
	hash string
}

// Request records the signed request envelope of a tool call, under an id from NextID.
func (r *Recorder) Request(id string, a *Action) *OpenAction {
	open := &OpenAction{ID: id, tool: a.Request.ToolID, body: r.marshal(a)}
	open.hash = jsonv.DigestBytes(open.body)
	r.sealed(header{id: id, kind: aee.Task, from: Orchestrator, to: open.tool, intent: IntentRequest}, open, nil, nil)
	return open
}

// Result records the signed result envelope. result.Error must have passed through Failure.
func (r *Recorder) Result(open *OpenAction, result ActionResult) {
	h := header{id: r.NextID(), kind: aee.Result, from: open.tool, to: Orchestrator, intent: IntentResult, replyTo: open.ID}
	var lead []byte
	if f := result.Error; f != nil {
		h.kind, lead = aee.Error, r.marshal(failure.Failure{Code: f.Code, Message: f.Message, Retryable: f.Retryable})
	}
	r.sealed(h, open, r.marshal(result), lead)
}

func (r *Recorder) marshal(v any) []byte {
	r.mu.Lock()
	defer r.mu.Unlock()
	return bytes.Clone(r.encode(v))
}

// sealed signs outside the lock, then records the seal, lead and the action as one object.
func (r *Recorder) sealed(h header, open *OpenAction, result, lead []byte) {
	seal := Seal{Version: 1, ID: h.id, CreatedAt: Timestamp(time.Now())}
	if seal.Integrity.RequestHash = open.hash; result != nil {
		seal.Integrity.ResultHash = jsonv.DigestBytes(result)
	}
	seal.Signatures.Gateway.KeyID = r.sink.KeyID()
	seal.Signatures.Gateway.Sig = "base64:" + base64.StdEncoding.EncodeToString(r.sink.Sign(seal.message()))

	r.mu.Lock()
	defer r.mu.Unlock()
	payload := append(make([]byte, 0, 512+len(lead)+len(open.body)+len(result)), r.encode(&seal)...)
	for _, object := range [][]byte{lead, open.body} {
		if len(object) > len("{}") {
			payload = append(append(payload[:len(payload)-1], ','), object[1:]...)
		}
	}
	if result != nil {
		payload = append(append(append(payload[:len(payload)-1], `,"result":`...), result...), '}')
	}
	r.add(h, payload)
}

// CheckAction verifies the hashes and signature of a record that is an action
// envelope, and reports whether it is one.
func CheckAction(record []byte, key ed25519.PublicKey) (bool, error) {
	if intent := IntentOf(record); intent != IntentRequest && intent != IntentResult {
		return false, nil
	}
	var e aee.Envelope
	if err := e.UnmarshalJSON(record); err != nil {
		return true, err
	}
	var sealed struct{ Payload Seal }
	if err := json.Unmarshal(record, &sealed); err != nil {
		return true, err
	}
	seal, action := sealed.Payload, map[string]any{}
	for _, key := range []string{"actor", "chain", "context", "execution", "policyDecision", "request", "scope", "workUnitId"} {
		action[key] = e.Payload[key]
	}
	result, hasResult := e.Payload["result"]
	sig, err := base64.StdEncoding.DecodeString(strings.TrimPrefix(seal.Signatures.Gateway.Sig, "base64:"))
	switch {
	case seal.ID != e.ID:
		err = errors.New("it carries another envelope's seal")
	case jsonv.Digest(action) != seal.Integrity.RequestHash:
		err = errors.New("its request does not match requestHash")
	case hasResult != (seal.Integrity.ResultHash != "") || hasResult && jsonv.Digest(result) != seal.Integrity.ResultHash:
		err = errors.New("its result does not match resultHash")
	case err != nil || !ed25519.Verify(key, seal.message(), sig):
		err = errors.New("its signature is not the gateway's")
	default:
		return true, nil
	}
	return true, fmt.Errorf("action envelope %s: %w", e.ID, err)
}
