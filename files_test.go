package lamina_test

import (
	"fmt"
	"io/fs"

	"github.com/lamina-run/lamina"
)

func ExampleFiles() {
	fmt.Println(fs.Glob(lamina.Files(), "*"))
	// Output: [abi sdk stacks] <nil>
}
