package accp_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/lamina-run/lamina/abi/accp"
)

func ExampleParams_Abbreviated() {
	short := accp.Params{{Key: "query", Value: "backups"}, {Key: "args", Value: map[string]any{"source": "pve01"}}}.Abbreviated()
	fmt.Println(short)
	fmt.Println(short.Expanded())
	// Output:
	// [{q backups} {args map[source:pve01]}]
	// [{query backups} {args map[source:pve01]}]
}

func TestAbbreviationsGoBothWays(t *testing.T) {
	params := func(keys string) (ps accp.Params) {
		for i, key := range strings.Fields(keys) {
			ps = append(ps, accp.Param{Key: key, Value: []any{i, map[string]any{"data": "query", "d": "q"}}})
		}
		return ps
	}
	for name, c := range map[string]struct{ long, short string }{
		"the whole table": {
			"data findings next_action source destination query format priority error version timestamp time_to_live context target temporal_constraint rationale",
			"d f nx src dst q fmt pri err v ts ttl ctx who when why",
		},
		"other keys stay":                  {"dataset fields Data tool", "dataset fields Data tool"},
		"both forms stay, and so distinct": {"d query data", "d q data"},
		"no keys":                          {"", ""},
	} {
		long, short := params(c.long), params(c.short)
		assert.Equal(t, short, long.Abbreviated(), name)
		assert.Equal(t, long, short.Expanded(), name)
		assert.Equal(t, params(c.long), long, "%s: the original is left as it is", name)
	}
}
