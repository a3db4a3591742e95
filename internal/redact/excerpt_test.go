package redact_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/internal/redact"
)

func TestAnExcerptHidesAValueThatItCutsThrough(t *testing.T) {
	r, err := redact.New([]string{"credit_card", "email"}, nil, nil)
	require.NoError(t, err)
	const text = "see zz@example.com then pay by 4111 1111 1111 1111 today"
	for from := range len(text) {
		for to := from; to <= len(text); to++ {
			require.NotRegexp(t, `[14z@]`, r.Excerpt(text[:from], text[from:to], text[to:]), "%d to %d", from, to)
		}
	}
	require.Equal(t, "then pay", r.Excerpt(text[:19], text[19:27], text[27:]))
	require.Equal(t, "by [REDACTED:credit_card]", r.Excerpt(text[:28], text[28:40], text[40:]))
}
