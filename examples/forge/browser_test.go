package main

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"runtime"
	"testing"
	"time"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
)

// browser drives a tab of headless Chromium. The DevTools protocol runs over
// descriptors 3 and 4, as JSON messages that each end in NUL.
type browser struct {
	t       *testing.T
	to      *os.File
	from    *bufio.Reader
	session string
	calls   int
	loaded  bool
}

func startBrowser(t *testing.T) *browser {
	if runtime.GOOS == "windows" {
		t.Skip("the pipes need Unix")
	}
	cmd := exec.Command(gittest.Need(t, "chromium"), "--headless", "--remote-debugging-pipe", "--user-data-dir="+t.TempDir(),
		"--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking", "--disable-component-update",
		"--disable-sync", "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
	if os.Geteuid() == 0 {
		cmd.Args = append(cmd.Args, "--no-sandbox") // It will not start as root otherwise.
	}
	in, to, err := os.Pipe()
	must(t, err)
	from, out, err := os.Pipe()
	must(t, err)
	cmd.ExtraFiles = []*os.File{in, out}
	cmd.Stderr, cmd.WaitDelay = io.Discard, 20*time.Second // So that Wait waits for its children too.
	must(t, cmd.Start())
	in.Close()
	out.Close()
	must(t, from.SetReadDeadline(time.Now().Add(3*time.Minute)))
	t.Cleanup(func() {
		to.Close() // That ends it.
		defer time.AfterFunc(20*time.Second, func() { _ = cmd.Process.Kill() }).Stop()
		_ = cmd.Wait()
		from.Close()
	})

	b := &browser{t: t, to: to, from: bufio.NewReader(from)}
	tab := b.call("Target.createTarget", params{"url": "about:blank"}).TargetID
	b.session = b.call("Target.attachToTarget", params{"targetId": tab, "flatten": true}).SessionID
	b.call("Page.enable", params{})
	// Let the blank page's load event pass, or the first real page would take it for its own.
	b.call("Runtime.evaluate", params{"awaitPromise": true, "expression": `new Promise(done =>
		document.readyState == "complete" ? setTimeout(done) : addEventListener("load", () => setTimeout(done)))`})
	return b
}

type params map[string]any

type result struct {
	TargetID, SessionID, ErrorText string
	Result                         struct{ Value string }
	ExceptionDetails               json.RawMessage
}

type message struct {
	ID     int
	Method string
	Result result
	Error  json.RawMessage
}

func (b *browser) receive() (m message) {
	b.t.Helper()
	data, err := b.from.ReadBytes(0)
	must(b.t, err)
	must(b.t, json.Unmarshal(data[:len(data)-1], &m))
	b.loaded = b.loaded || m.Method == "Page.loadEventFired"
	return m
}

func (b *browser) call(method string, p params) result {
	b.t.Helper()
	b.calls++
	request := params{"id": b.calls, "method": method, "params": p}
	if b.session != "" {
		request["sessionId"] = b.session
	}
	data, err := json.Marshal(request)
	must(b.t, err)
	_, err = b.to.Write(append(data, 0))
	must(b.t, err)
	m := b.receive()
	for m.ID != b.calls {
		m = b.receive()
	}
	if m.Error != nil || m.Result.ExceptionDetails != nil || m.Result.ErrorText != "" {
		b.t.Fatalf("%s %v: %s%s%s", method, p, m.Error, m.Result.ExceptionDetails, m.Result.ErrorText)
	}
	return m.Result
}

// eval returns the value of a JavaScript expression, as a string.
func (b *browser) eval(expression string) string {
	b.t.Helper()
	return b.call("Runtime.evaluate", params{"expression": "String(" + expression + ")"}).Result.Value
}

func (b *browser) load(start func()) {
	b.t.Helper()
	b.loaded = false
	for start(); !b.loaded; {
		b.receive()
	}
}

func (b *browser) open(url string) {
	b.t.Helper()
	b.load(func() { b.call("Page.navigate", params{"url": url}) })
}

// click follows the first link that has exactly this text.
func (b *browser) click(text string) {
	b.t.Helper()
	quoted, err := json.Marshal(text)
	must(b.t, err)
	b.load(func() { b.eval(fmt.Sprintf("[...document.links].find(a => a.textContent === %s).click()", quoted)) })
}

// shows checks the text of the first element that a selector finds.
func (b *browser) shows(selector, want string) {
	b.t.Helper()
	if got := b.eval(fmt.Sprintf("document.querySelector(%q)?.textContent", selector)); got != want {
		b.t.Errorf("%s at %s is %q, want %q", selector, b.eval("location"), got, want)
	}
}
