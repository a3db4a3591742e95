package main

import (
	"errors"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/abi"
	"github.com/lamina-run/lamina/sdk/sdktest"
)

type (
	object = map[string]any
	tools  = map[string]func(object) (any, error)
)

func listNodes(args object) (any, error) {
	return nodeList{Nodes: []string{"a." + args["cluster"].(string), "b"}}, nil
}

func readLog(args object) (any, error) {
	return nodeLog{Lines: []string{"log of " + args["node"].(string)}}, nil
}

var task = object{"C2": object{"input": object{"cluster": "lan"}}}

func TestEnricherUsesWhatItIsAllowed(t *testing.T) {
	nodes, enriched := []any{"a.lan", "b"}, abi.Decision{Code: "ENRICHED", Reason: "nodes in lan: 2"}
	refused := func(tool string) abi.Decision {
		return abi.Decision{Code: "TOOL_REFUSED", Reason: "went on without " + tool + ": E5001 tool " + tool + " is not granted"}
	}
	for name, c := range map[string]struct {
		context   object
		tools     tools
		memory    any
		decisions []abi.Decision
		requests  int
	}{
		"both tools": {
			task, tools{"backup.nodes": listNodes, "backup.log": readLog},
			object{"nodes": nodes, "logs": object{"a.lan": []any{"log of a.lan"}, "b": []any{"log of b"}}}, []abi.Decision{enriched}, 3,
		},
		"no log tool": {task, tools{"backup.nodes": listNodes}, object{"nodes": nodes}, []abi.Decision{enriched, refused("backup.log")}, 2},
		"no tools":    {task, nil, nil, []abi.Decision{refused("backup.nodes")}, 1},
		"no cluster":  {nil, nil, nil, []abi.Decision{{Code: "NOTHING_TO_ENRICH", Reason: "the task names no cluster"}}, 0},
	} {
		host := sdktest.Host{Plugin: plugin, Tools: c.tools}
		got, err := host.Layer(c.context)
		require.NoError(t, err, name)
		assert.Equal(t, c.memory, got.Context["C3"], name)
		assert.Equal(t, c.decisions, got.Decisions, name)
		assert.Len(t, host.Requests, c.requests, name)
	}
}

func TestToolThatBreaksFailsTheLayer(t *testing.T) {
	host := sdktest.Host{Plugin: plugin, Tools: tools{"backup.nodes": func(object) (any, error) { return nil, errors.New("disk") }}}
	_, err := host.Layer(task)
	assert.EqualError(t, err, "E4002: disk")
}
