package main

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"time"

	"github.com/lamina-run/lamina/sdk"
)

type statusArgs struct {
	clusterArgs
	Window string `json:"window" default:"24h" description:"How far back to look, in minutes, hours, days or weeks: 90m, 24h, 7d, 2w"`
	AsOf   string `json:"as_of,omitempty" description:"The RFC 3339 time at which the window ends; by default the newest log entry"`
	Note   string `json:"note,omitempty" description:"Returned as it is"`
}

type statusResult struct {
	Status       string    `json:"status" enum:"OK,PARTIAL_FAILURE,FAILURE,NO_DATA"`
	Summary      string    `json:"summary"`
	AsOf         string    `json:"as_of,omitempty"`
	Jobs         int       `json:"jobs" description:"Jobs that finished in the window"`
	Failed       []failure `json:"failed" description:"Nodes whose latest job in the window failed"`
	Confidence   float64   `json:"confidence" minimum:"0" maximum:"1" description:"The share of log lines that could be parsed"`
	EvidenceRefs []string  `json:"evidence_refs" description:"The file and line of each node's latest job in the window"`
	gaps
	Note string `json:"note,omitempty"`
}

type failure struct {
	Node   string `json:"node"`
	Reason string `json:"reason"`
}

func status(c *sdk.Call, args statusArgs) (result statusResult, err error) {
	window, err := parseWindow(args.Window)
	if err != nil {
		return result, err
	}
	log, err := readCluster(c.Dir(mount), args.Cluster)
	if err != nil {
		return result, err
	}
	end := log.newest()
	if args.AsOf != "" {
		if end, err = time.Parse(time.RFC3339, args.AsOf); err != nil {
			return result, sdk.BadArgs("as_of %q is not a time such as 2026-01-26T12:00:00Z", args.AsOf)
		}
	}

	result = statusResult{Note: args.Note, gaps: log.gaps()}
	if !end.IsZero() {
		result.AsOf = end.UTC().Format(time.RFC3339Nano)
	}
	if len(log) > 0 {
		// Rounded down, so that only a log without a bad line scores 1.
		result.Confidence = float64(1000*(len(log)-result.UnparsedCount)/len(log)) / 1000
	}
	start, latest := end.Add(-window), map[string]*logLine{}
	for i := range log {
		line := &log[i]
		if line.problem != "" || !line.at.After(start) || line.at.After(end) {
			continue
		}
		result.Jobs++
		if last := latest[line.node]; last == nil || !line.at.Before(last.at) {
			latest[line.node] = line
		}
	}
	for _, node := range slices.Sorted(maps.Keys(latest)) {
		line := latest[node]
		result.EvidenceRefs = append(result.EvidenceRefs, line.ref())
		if line.failed {
			result.Failed = append(result.Failed, failure{Node: node, Reason: line.reason})
		}
	}
	result.conclude(args, len(latest))
	return result, nil
}

func (r *statusResult) conclude(args statusArgs, nodes int) {
	switch failed := len(r.Failed); {
	case nodes == 0:
		r.Status = "NO_DATA"
	case failed == 0:
		r.Status = "OK"
	case failed < nodes:
		r.Status = "PARTIAL_FAILURE"
	default:
		r.Status = "FAILURE"
	}
	r.Summary = fmt.Sprintf("%s: %d of %d nodes backed up within %s", args.Cluster, nodes-len(r.Failed), nodes, args.Window)
	if nodes == 0 {
		r.Summary = fmt.Sprintf("%s: no backup job finished within %s", args.Cluster, args.Window)
	}
	if r.UnparsedCount > 0 {
		r.Summary += fmt.Sprintf("; unparsable log lines: %d", r.UnparsedCount)
	}
}

var windowUnits = map[string]time.Duration{"m": time.Minute, "h": time.Hour, "d": 24 * time.Hour, "w": 7 * 24 * time.Hour}

func parseWindow(text string) (time.Duration, error) {
	split := max(len(text)-1, 0)
	count, err := strconv.ParseUint(text[:split], 10, 63)
	unit := windowUnits[text[split:]]
	if err != nil || unit == 0 || count == 0 || count > uint64(math.MaxInt64/unit) {
		return 0, sdk.BadArgs("window %q is not a length of time such as 90m, 24h, 7d or 2w", text)
	}
	return time.Duration(count) * unit, nil
}
