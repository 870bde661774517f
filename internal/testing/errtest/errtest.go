// Package errtest checks that a call failed for the reason that a test expects.
// A test that takes any error for a refusal still passes when its fixture is
// broken, or when the check that it was written for is gone.
package errtest

import (
	"strings"
	"testing"
)

// Says fails the test unless err is an error whose text holds cause. Use
// errors.Is instead where the cause has an error value of its own.
func Says(t testing.TB, err error, cause string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), cause) {
		t.Errorf("got %.500v, want an error that says %q", err, cause)
	}
}
