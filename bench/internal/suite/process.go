package suite

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"syscall"

	"github.com/gitkeel/gitkeel/bench/internal/engine"
	"github.com/gitkeel/gitkeel/bench/internal/report"
)

// order is the first JSON value on a worker's input. Without a Root, the worker
// does the job's Work and replies once. With a Root, it serves the repositories
// there. It replies first with its URL, then with its usage for each further JSON
// value that it reads, and once more at the end of its input.
type order struct {
	Trial *Trial
	Args  []string
	Root  string
	Serve engine.ServeOptions
}

type reply struct {
	URL    string
	Sample report.Sample
	Answer string
	Usage  Usage
	Err    string
}

// worker is a copy of this program, in a process group with all that it starts.
type worker struct {
	cmd *exec.Cmd
	in  io.WriteCloser
	out *json.Decoder
}

func (t *Trial) start(ctx context.Context, o order) (*worker, error) {
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	cmd := exec.CommandContext(ctx, self)
	cmd.Env, cmd.Stderr = append(os.Environ(), workerVariable+"=1"), os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	in, err := cmd.StdinPipe()
	if err != nil {
		return nil, err
	}
	out, err := cmd.StdoutPipe()
	if err != nil {
		return nil, err
	}
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	w := &worker{cmd, in, json.NewDecoder(out)}
	t.workers = append(t.workers, w)
	return w, json.NewEncoder(in).Encode(o)
}

func (w *worker) receive() (r reply, err error) {
	if err := w.out.Decode(&r); err != nil {
		return r, fmt.Errorf("no reply from the worker: %w", err)
	}
	if r.Err != "" {
		return r, errors.New(r.Err)
	}
	return r, nil
}

// finish closes the worker's input, waits for it to exit, and returns its last reply.
func (w *worker) finish() (reply, error) {
	closed := w.in.Close()
	r, err := w.receive()
	return r, errors.Join(closed, err, w.cmd.Wait())
}

func (t *Trial) killWorkers() {
	for _, w := range t.workers {
		if w.cmd.ProcessState == nil {
			_, _ = w.cmd.Cancel(), w.cmd.Wait() // It fails, having been killed.
		}
	}
}
