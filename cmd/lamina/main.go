// Command lamina runs an AI agent's work through a stack of control layers.
package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"

	"github.com/lamina-run/lamina/internal/cli"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	// The first signal lets runs be recorded as cancelled. A second one ends the process.
	context.AfterFunc(ctx, stop)
	// A closed stdout must be an error to handle: dying of it would leave runs half recorded.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	os.Exit(cli.Main(ctx, os.Args[1:], os.Stdin, os.Stdout, os.Stderr))
}
