package corpus

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"path"
	"slices"
	"strings"

	"github.com/gitkeel/gitkeel/bench/internal/gitcmd"
)

// At scale 1 a history has about this many commits, and starts with this many files.
const (
	commitsPerScale = 4000
	filesPerScale   = 400
	commitsPerTag   = 40
)

// generate makes at dir the history of an imaginary project: nested source
// files of skewed sizes, a few of which get most of the small edits, with some
// binary files, merged topic branches and annotated tags.
func generate(ctx context.Context, dir string, scale float64) error {
	if err := gitcmd.Init(ctx, dir, "sha1"); err != nil {
		return err
	}
	err := fastImport(ctx, dir, func(w io.Writer) {
		p := &project{w: w, rng: rand.New(rand.NewPCG(1, 0)), dirs: []string{""}}
		p.write(max(60, int(commitsPerScale*scale)), max(20, int(filesPerScale*scale)))
	})
	if err != nil {
		return err
	}
	// Fast-import's deltas are nothing like a real pack's. One thread finds the
	// same ones on every machine.
	return gitcmd.Run(ctx, dir, "repack", "-qadf", "--threads=1")
}

// fastImport feeds what write writes to "git OPTIONS fast-import".
func fastImport(ctx context.Context, dir string, write func(io.Writer), options ...string) error {
	r, w := io.Pipe()
	go func() {
		buffered := bufio.NewWriter(w)
		write(buffered)
		w.CloseWithError(buffered.Flush())
	}()
	args := append(options, "fast-import", "--quiet", "--force")
	return errors.Join(gitcmd.Pipe(ctx, dir, r, nil, args...), r.Close())
}

type project struct {
	w       io.Writer
	rng     *rand.Rand
	words   []string
	dirs    []string
	files   []*file
	commits int // Also the mark of the last one.
}

type file struct {
	path  string
	lines []string
}

func (p *project) write(commits, files int) {
	for range 3000 {
		word := make([]byte, 2+p.rng.IntN(9))
		for i := range word {
			word[i] = "etaoinsrhldcumfpgwybvk"[p.skewed(22)]
		}
		p.words = append(p.words, string(word))
	}
	for range files {
		p.addFile()
	}
	tip := p.commit(0, 0, p.files)
	for tags := 0; p.commits < commits; {
		if p.rng.IntN(5) == 0 {
			tip = p.mergeTopic(tip)
		} else {
			tip = p.commit(tip, 0, p.change())
		}
		if p.commits/commitsPerTag > tags {
			tags++
			fmt.Fprintf(p.w, "tag v%d.%d\nfrom :%d\ntagger %s\n", tags/10, tags%10, tip, p.signature())
			writeData(p.w, "Release\n")
		}
	}
}

func (p *project) mergeTopic(base int) int {
	var changed []*file
	topic := base
	for range 1 + p.rng.IntN(4) {
		files := p.change()
		topic = p.commit(topic, 0, files)
		changed = append(changed, files...)
	}
	return p.commit(p.commit(base, 0, p.change()), topic, changed)
}

// commit writes a commit and returns its mark. A zero parent is none.
func (p *project) commit(parent, merged int, files []*file) int {
	p.commits++
	fmt.Fprintf(p.w, "commit refs/heads/master\nmark :%d\ncommitter %s\n", p.commits, p.signature())
	writeData(p.w, p.line()+"\n"+strings.Join(p.lines(p.rng.IntN(8)), ""))
	if parent != 0 {
		fmt.Fprintf(p.w, "from :%d\n", parent)
	}
	if merged != 0 {
		fmt.Fprintf(p.w, "merge :%d\n", merged)
	}
	for _, f := range files {
		fmt.Fprintf(p.w, "M 100644 inline %s\n", f.path)
		writeData(p.w, strings.Join(f.lines, ""))
	}
	return p.commits
}

// change edits a few files, now and then adds one, and returns them.
func (p *project) change() (changed []*file) {
	if p.rng.IntN(8) == 0 {
		changed = append(changed, p.addFile())
	}
	for range 1 + p.skewed(8) {
		f := p.files[p.skewed(len(p.files))]
		at := p.rng.IntN(len(f.lines))
		end := min(at+p.skewed(10), len(f.lines))
		f.lines = slices.Replace(f.lines, at, end, p.lines(1+p.skewed(12))...)
		changed = append(changed, f)
	}
	return changed
}

func (p *project) addFile() *file {
	dir := p.dirs[p.skewed(len(p.dirs))]
	if p.rng.IntN(10) == 0 {
		dir = path.Join(dir, p.word())
		p.dirs = append(p.dirs, dir)
	}
	f := &file{path: path.Join(dir, fmt.Sprint(p.word(), len(p.files)))}
	if p.rng.IntN(40) == 0 {
		noise := make([]byte, 1<<10+p.skewed(200<<10))
		for i := range noise {
			noise[i] = byte(p.rng.Uint32())
		}
		f.path, f.lines = f.path+".png", strings.SplitAfter(string(noise), "\n")
	} else {
		f.path, f.lines = f.path+[]string{".c", ".h", ".md", ".sh"}[p.skewed(4)], p.lines(10+p.skewed(1500))
	}
	p.files = append(p.files, f)
	return f
}

func (p *project) signature() string {
	n := p.skewed(200)
	return fmt.Sprintf("author%d <author%d@example.com> %d +0000", n, n, 1_200_000_000+p.commits*3000)
}

func (p *project) lines(n int) []string {
	lines := make([]string, n)
	for i := range lines {
		lines[i] = strings.Repeat("\t", p.skewed(4)) + p.line()
	}
	return lines
}

func (p *project) line() string {
	var b strings.Builder
	for range 1 + p.rng.IntN(6) {
		b.WriteString(p.word() + []string{" ", "_", ", ", "(", " = ", "->"}[p.skewed(6)])
	}
	return b.String() + p.word() + ";\n"
}

func (p *project) word() string { return p.words[p.skewed(len(p.words))] }

// skewed returns a number below n, most often a small one.
func (p *project) skewed(n int) int {
	x := p.rng.Float64()
	return int(x * x * x * float64(n))
}

func writeData(w io.Writer, data string) { fmt.Fprintf(w, "data %d\n%s\n", len(data), data) }
