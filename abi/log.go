package abi

import (
	"cmp"

	"github.com/lamina-run/lamina/abi/accp"
)

// Level is the weight of a log line.
type Level string

// The log levels.
const (
	LevelDebug Level = "debug"
	LevelInfo  Level = "info"
	LevelWarn  Level = "warn"
	LevelError Level = "error"
)

// LogRequest is req:log, one line for the plugin's log.
type LogRequest struct {
	Level   Level // info when empty
	Message string
}

// LogResult is done:log.
type LogResult struct{}

// Frame implements [Message].
func (m LogRequest) Frame() accp.Frame {
	b := build(accp.Request, opLog)
	b.set("level", string(cmp.Or(m.Level, LevelInfo)))
	b.set("msg", mend(m.Message))
	return accp.Frame(b)
}

func readLogRequest(r *fields) LogRequest {
	level := r.choice("level", string(LevelDebug), string(LevelInfo), string(LevelWarn), string(LevelError))
	return LogRequest{Level: cmp.Or(Level(level), LevelInfo), Message: r.text("msg")}
}

// Frame implements [Message].
func (LogResult) Frame() accp.Frame { return accp.Frame{Intent: accp.Done, Operation: opLog} }

// LogResult reads the answer to a [LogRequest].
func (s Sender) LogResult(f accp.Frame) (LogResult, error) {
	return answer(s, f, opLog, func(*fields) LogResult { return LogResult{} })
}
