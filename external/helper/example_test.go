//go:build unix

package helper_test

import (
	"context"
	"fmt"
	"io"
	"log"

	"github.com/gitkeel/gitkeel/external/helper"
	"github.com/gitkeel/gitkeel/object"
)

func Example() {
	odb := helper.New(helper.Config{Script: true, Command: `odb() {
		case $1 in
		init) echo capability=get_raw_obj ;;
		get_raw_obj) echo hello ;;
		esac
	}; odb`})
	defer odb.Close()

	id, _ := object.ParseID("ce013625030ba8dba906f756967f9e9ca394464a")
	r, err := odb.Get(context.Background(), id)
	if err != nil {
		log.Fatal(err)
	}
	defer r.Close()
	content, _ := io.ReadAll(r)
	fmt.Printf("%s %d %q\n", r.Type, r.Size, content)
	// Output: blob 6 "hello\n"
}
