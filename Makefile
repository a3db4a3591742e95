GO ?= go
# `make build TAGS=wasmtime` adds the second engine, which needs cgo.
TAGS ?=
LAMINA := bin/lamina$(shell $(GO) env GOEXE)

.PHONY: run build plugins test bench fuzz install clean

# Build the example plugins, run a task through them, and show the result and its timeline.
run: plugins
	$(LAMINA) run examples/backup-check.json
	$(LAMINA) trace

build:
	CGO_ENABLED=$(if $(TAGS),1,0) $(GO) build -trimpath -tags '$(TAGS)' -o $(LAMINA) ./cmd/lamina

plugins: build
	$(LAMINA) plugin build

test:
	$(GO) test -tags '$(TAGS)' ./...

# Each benchmark runs beside its baseline, one package at a time; docs/performance.md has the method.
BENCH ?= .
COUNT ?= 1
BENCHTIME ?= 2s
bench:
	$(GO) test -tags '$(TAGS)' -p 1 -run '^$$' -bench '$(BENCH)' -count $(COUNT) -benchtime $(BENCHTIME) -timeout 60m ./... | $(GO) run ./internal/bench/ratios

# Run every fuzz target for FUZZTIME.
FUZZTIME ?= 10s
fuzz:
	@set -e; for dir in $$($(GO) list -f '{{.Dir}}' ./...); do \
		for target in $$(cat $$dir/*_test.go 2>/dev/null | sed -n 's/^func \(Fuzz[A-Za-z0-9_]*\).*/\1/p'); do \
			$(GO) test -run '^$$' -fuzz "^$$target\$$" -fuzztime $(FUZZTIME) $$dir; \
		done; \
	done

install:
	CGO_ENABLED=$(if $(TAGS),1,0) $(GO) install -trimpath -tags '$(TAGS)' ./cmd/lamina

clean:
	rm -rf bin plugins/*.wasm .lamina/cache
