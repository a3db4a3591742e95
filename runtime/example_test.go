package runtime_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/lamina-run/lamina/abi"
	"github.com/lamina-run/lamina/runtime"
	"github.com/lamina-run/lamina/runtime/aee"
)

const workspace = `
principals:
  local: {tools: [greet], redact: [email]}
tools:
  greet: {ref: "builtin:greet", action: read}
`

func greet(_ context.Context, _ runtime.Host, req abi.ToolRequest) (any, error) {
	return fmt.Sprint("Hello, ", req.Args["name"]), nil
}

func Example() {
	dir, err := os.MkdirTemp("", "workspace")
	check(err)
	defer func() { check(os.RemoveAll(dir)) }()
	check(os.WriteFile(filepath.Join(dir, "lamina.yaml"), []byte(workspace), 0o644))

	ctx := context.Background()
	rt, err := runtime.Open(ctx, dir, runtime.WithTool("greet", greet))
	check(err)
	defer func() { check(rt.Close()) }()

	answer, err := rt.Run(ctx, aee.NewTask("greet", map[string]any{"name": "ops@example.com"}))
	check(err)
	fmt.Println(answer.Type, answer.Payload["output"])
	// Output: result Hello, [REDACTED:email]
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
