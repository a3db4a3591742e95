// Enricher is an example layer that calls tools. It adds the nodes of the
// task's cluster to the context, and their logs too if its profile allows.
package main

import "github.com/lamina-run/lamina/sdk"

var plugin = &sdk.Plugin{Name: "enricher", Version: "1.0.0", Layer: sdk.NewLayer(enrich)}

type nodeList struct {
	Nodes []string `json:"nodes"`
}

type nodeLog struct {
	Lines []string `json:"lines"`
}

func init() {
	sdk.Prepare[nodeList]()
	sdk.Prepare[nodeLog]()
	sdk.Serve(plugin)
}

func main() {}

func enrich(l *sdk.LayerCall, _ sdk.NoConfig) error {
	cluster := l.Text("C2.input.cluster")
	if cluster == "" {
		l.Decide("NOTHING_TO_ENRICH", "the task names no cluster")
		return nil
	}
	var list nodeList
	if err := l.Tool("backup.nodes", map[string]any{"cluster": cluster}, &list); err != nil {
		return carryOn(l, "backup.nodes", err)
	}
	l.Set("C3.nodes", list.Nodes)
	l.Decide("ENRICHED", "nodes in %s: %d", cluster, len(list.Nodes))

	logs := map[string]any{}
	var err error
	for _, node := range list.Nodes {
		var log nodeLog
		if err = l.Tool("backup.log", map[string]any{"cluster": cluster, "node": node}, &log); err != nil {
			break
		}
		logs[node] = log.Lines
	}
	if len(logs) > 0 {
		l.Set("C3.logs", logs)
	}
	return carryOn(l, "backup.log", err)
}

// carryOn records a refusal and lets the run go on without the tool. Any other error fails the layer.
func carryOn(l *sdk.LayerCall, tool string, err error) error {
	if refusal, ok := sdk.Refused(err); ok {
		l.Decide("TOOL_REFUSED", "went on without %s: %s %s", tool, refusal.Code, refusal.Message)
		return nil
	}
	return err
}
