package sdktest_test

import (
	"fmt"

	"github.com/lamina-run/lamina/sdk"
	"github.com/lamina-run/lamina/sdk/sdktest"
)

func ExampleHost() {
	greet := sdk.NewTool("greet", sdk.Read, "Greets whoever is on call.", func(c *sdk.Call, _ struct{}) (string, error) {
		var name string
		err := c.Tool("oncall.who", nil, &name)
		return "Hello, " + name, err
	})
	host := sdktest.Host{
		Plugin: &sdk.Plugin{Name: "greeter", Tools: []*sdk.Tool{greet}},
		Tools: map[string]func(map[string]any) (any, error){
			"oncall.who": func(map[string]any) (any, error) { return "storage", nil },
		},
	}

	var greeting string
	err := host.Tool("greet", nil, &greeting)
	fmt.Println(greeting, err, len(host.Requests))
	// Output: Hello, storage <nil> 1
}
