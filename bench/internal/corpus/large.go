package corpus

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"

	"github.com/gitkeel/gitkeel/bench/internal/gitcmd"
)

// Noise returns a file in the work directory of size bytes that do not compress.
func Noise(work string, size int) (string, error) {
	return Cached(work, fmt.Sprint("noise-", size), func(path string) error {
		return writeFile(path, func(w io.Writer) error { return writeNoise(w, size) })
	})
}

func writeNoise(w io.Writer, size int) error {
	_, err := io.CopyN(w, rand.NewChaCha8([32]byte{}), int64(size))
	return err
}

// Large returns a repository of one pack and one commit, with a file of size
// bytes that do not compress. Its attributes route that to the ODB "media".
func Large(ctx context.Context, work string, size int) (string, error) {
	return Cached(work, fmt.Sprintf("large-%d.git", size), func(dir string) error {
		if err := gitcmd.Init(ctx, dir, "sha1"); err != nil {
			return err
		}
		return fastImport(ctx, dir, func(w io.Writer) {
			fmt.Fprintf(w, "commit %s\ncommitter bench <bench@example.com> 1200000000 +0000\n", Branch)
			writeData(w, "Add a large file\n")
			fmt.Fprintln(w, "M 100644 inline .gitattributes")
			writeData(w, "*.bin odb=media\n")
			fmt.Fprintf(w, "M 100644 inline large.bin\ndata %d\n", size)
			_ = writeNoise(w, size) // fastImport's final flush reports any error.
		}, "-c", "pack.compression=0", "-c", "fastimport.unpackLimit=0")
	})
}
