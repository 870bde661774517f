package main

import (
	"context"
	"fmt"
	"os"
)

func Example() {
	dir, _ := os.MkdirTemp("", "embed")
	defer os.RemoveAll(dir)
	fmt.Println(run(context.Background(), dir))
	// Output:
	// .gitattributes: "*.jpg odb=media\n"
	// img/a.jpg: "pixels"
	// <nil>
}
