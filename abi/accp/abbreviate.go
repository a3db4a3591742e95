package accp

import "slices"

// abbreviations is the draft's table of standard keys (section 4.2). Where it
// gives two meanings only the first is taken, since the second could not be restored.
var abbreviations = [...][2]string{
	{"d", "data"}, {"f", "findings"}, {"nx", "next_action"}, {"src", "source"},
	{"dst", "destination"}, {"q", "query"}, {"fmt", "format"}, {"pri", "priority"},
	{"err", "error"}, {"v", "version"}, {"ts", "timestamp"}, {"ttl", "time_to_live"},
	{"ctx", "context"}, {"who", "target"}, {"when", "temporal_constraint"}, {"why", "rationale"},
}

// Abbreviated returns a copy of ps with the standard short form of each key,
// such as src for source. Keys inside values never change, and nor does a key
// whose other form is also in ps. Neither a [Codec] nor a [Session] does this
// unasked, and frames between host and plugin are sent as they are.
func (ps Params) Abbreviated() Params { return ps.renamed(1, 0) }

// Expanded is the reverse of [Params.Abbreviated].
func (ps Params) Expanded() Params { return ps.renamed(0, 1) }

func (ps Params) renamed(from, to int) Params {
	out := slices.Clone(ps)
	for _, forms := range abbreviations {
		i := slices.IndexFunc(ps, func(p Param) bool { return p.Key == forms[from] })
		if _, taken := ps.Get(forms[to]); i >= 0 && !taken {
			out[i].Key = forms[to]
		}
	}
	return out
}
