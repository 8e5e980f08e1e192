package drivers

import (
	"os"
	osexec "os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"pgkeel.dev/tests/drivers/rig"
)

// The example is the body of a function, between these.
const (
	beforeExample = `package main

import (
	"database/sql"
	"fmt"

	_ "pgkeel.dev/pgkeel"
)

func main() {
`
	afterExample = "}\n"
)

var goFence = regexp.MustCompile("(?s)```go\n(.*?)```")

// example returns the README's first Go, or the manual's if it has none.
func example(t *testing.T) string {
	var pages []byte
	for _, name := range []string{"README.md", "docs/clients.md"} {
		page, err := os.ReadFile(filepath.Join(rig.Checkout, name))
		check(t, err)
		pages = append(pages, page...)
	}
	return string(goFence.FindSubmatch(pages)[1])
}

func TestTheExampleRunsFromAnotherModule(t *testing.T) {
	s := newSite(t)
	driver, err := filepath.Abs(rig.Checkout + "/client/go")
	check(t, err)
	folder := t.TempDir()
	body := example(t)
	equal(t, strings.Count(body, "127.0.0.1:50051"), 1)
	writeFile(t, filepath.Join(folder, "main.go"),
		beforeExample+strings.Replace(body, "127.0.0.1:50051", s.server.Address, 1)+afterExample)

	checksums, err := os.ReadFile(filepath.Join(driver, "go.sum"))
	check(t, err)
	writeFile(t, filepath.Join(folder, "go.sum"), string(checksums))

	var output []byte
	for _, words := range []string{
		"mod init example",
		"mod edit -require=pgkeel.dev/pgkeel@v0.0.0 -replace=pgkeel.dev/pgkeel=" + driver,
		"run -mod=mod .",
	} {
		command := osexec.Command("go", strings.SplitN(words, " ", 4)...)
		command.Dir = folder
		// All that it needs is in the module cache, since these tests were built from it.
		command.Env = append(os.Environ(), "GOPROXY=off", "GOWORK=off")
		var complaints strings.Builder
		command.Stderr = &complaints
		if output, err = command.Output(); err != nil {
			t.Fatalf("go %s: %v\n%s", words, err, complaints.String())
		}
	}
	equal(t, string(output), "42 <nil>\n")
}
