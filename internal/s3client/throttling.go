package s3client

import "time"

// Throttling reports whether the server's latest answer, a few seconds ago at
// most, asked for fewer requests. A caller whose deadline passes while its request
// is held back gets only the context's error. This tells it that the server is up.
func (b *Bucket) Throttling() bool {
	b.pacer.mu.Lock()
	defer b.pacer.mu.Unlock()
	return b.pacer.pause > 0 && time.Since(b.pacer.resumeAt) < maxPause
}
