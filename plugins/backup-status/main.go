// Backup-status is an example tool plugin. It answers questions about backup
// jobs from the logs in /backups, which has a folder for each cluster.
package main

import (
	"maps"
	"slices"
	"strings"

	"github.com/lamina-run/lamina/sdk"
)

const mount = "/backups"

var plugin = &sdk.Plugin{
	Name:    "backup-status",
	Version: "1.0.0",
	Tools: []*sdk.Tool{
		sdk.NewTool("backup.status", sdk.Read, "Reports whether each node's latest backup succeeded.", status),
		sdk.NewTool("backup.nodes", sdk.Read, "Lists the nodes in a cluster's backup logs.", nodes),
		sdk.NewTool("backup.log", sdk.Read, "Returns one node's raw log lines.", nodeLog),
	},
	Grants: sdk.Grants{Dirs: []sdk.Dir{{Guest: mount}}},
}

func init() { sdk.Serve(plugin) }

func main() {}

type clusterArgs struct {
	Cluster string `json:"cluster" minLength:"1" description:"The cluster's name, such as node.lan"`
}

type nodesResult struct {
	Cluster string   `json:"cluster"`
	Nodes   []string `json:"nodes"`
	gaps
}

func nodes(c *sdk.Call, args clusterArgs) (nodesResult, error) {
	log, err := readCluster(c.Dir(mount), args.Cluster)
	return nodesResult{Cluster: args.Cluster, Nodes: log.nodes(), gaps: log.gaps()}, err
}

func (l jobLog) nodes() []string {
	seen := map[string]bool{}
	for _, line := range l {
		if line.problem == "" {
			seen[line.node] = true
		}
	}
	return slices.Sorted(maps.Keys(seen))
}

type logArgs struct {
	clusterArgs
	Node string `json:"node" minLength:"1"`
}

type logResult struct {
	Lines []string `json:"lines" description:"The node's lines in file order, with any unparsable ones that name it"`
}

func nodeLog(c *sdk.Call, args logArgs) (result logResult, err error) {
	log, err := readCluster(c.Dir(mount), args.Cluster)
	if err != nil {
		return result, err
	}
	for _, line := range log {
		if line.node == args.Node || line.problem != "" && slices.Contains(strings.Fields(line.text), "node="+args.Node) {
			result.Lines = append(result.Lines, line.text)
		}
	}
	if result.Lines == nil {
		return result, sdk.BadArgs("cluster %q has no node %q; its nodes are %v", args.Cluster, args.Node, log.nodes())
	}
	return result, nil
}
