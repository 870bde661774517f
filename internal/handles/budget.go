package handles

import (
	"sync/atomic"
	"time"
)

// Limits are the most descriptors and mappings that may be open at once.
type Limits struct {
	Descriptors, Mappings int64
}

const (
	// descriptorsPerIdle is how many of the process's descriptors it takes to
	// allow one more idle value. It leaves room for those that a Budget cannot
	// see, such as the pipes to a helper.
	descriptorsPerIdle = 16

	// closeIdleWait is how long a refused call waits for an idle value to close.
	closeIdleWait = 2 * time.Second
)

// Budget counts the descriptors and mappings that are held through [Budget.FS].
//
// It aims to use no more than half of each limit, and leaves the rest to sockets,
// other stores and the program. Beyond a quarter, packs do without: see [Budget.FS].
// Beyond a half, its [Cache] closes idle values.
type Budget struct {
	limits      Limits
	closeIdle   func() bool // Nil without a Cache.
	descriptors atomic.Int64
	mappings    atomic.Int64
}

// NewBudget returns a Budget for limits such as those of [SystemLimits].
func NewBudget(limits Limits) *Budget { return &Budget{limits: limits} }

// Held returns the descriptors and mappings that are open now.
func (b *Budget) Held() Limits { return Limits{b.descriptors.Load(), b.mappings.Load()} }

func (b *Budget) maxIdle() int { return int(max(b.limits.Descriptors/descriptorsPerIdle, 1)) }

func (b *Budget) exceeded() bool {
	held := b.Held()
	return held.Descriptors > b.limits.Descriptors/2 || held.Mappings > b.limits.Mappings/2
}

// retry repeats a call that the system refuses for want of a resource, closing an
// idle value each time, until it works or none is left.
func (b *Budget) retry(refused func(error) bool, call func() error) error {
	err := call()
	for err != nil && refused(err) && b.closeOneIdle() {
		err = call()
	}
	return err
}

// closeOneIdle closes the value on another goroutine, because the caller may hold
// a lock that closing needs. In that case it stops waiting, and the call fails.
func (b *Budget) closeOneIdle() bool {
	if b.closeIdle == nil {
		return false
	}
	closed := make(chan bool, 1)
	go func() { closed <- b.closeIdle() }()
	select {
	case ok := <-closed:
		return ok
	case <-time.After(closeIdleWait):
		return false
	}
}
