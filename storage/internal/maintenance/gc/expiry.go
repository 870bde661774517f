package gc

import (
	"fmt"
	"strconv"
	"strings"
	"time"
)

// ParseCutoff reads a value of gc.pruneExpire. "never" gives the zero time.
// Unlike git it guesses at nothing, since a wrong guess deletes data.
func ParseCutoff(text string, now time.Time) (time.Time, error) {
	text = strings.TrimSpace(text)
	switch strings.ToLower(text) {
	case "never", "false":
		return time.Time{}, nil
	case "now", "all":
		return now, nil
	case "yesterday":
		return now.AddDate(0, 0, -1), nil
	}
	for _, layout := range []string{time.RFC3339, time.DateOnly, time.DateTime, time.DateTime + " -0700", "2006-01-02T15:04:05"} {
		if t, err := time.ParseInLocation(layout, text, now.Location()); err == nil {
			return t, nil
		}
	}
	if t, ok := ago(strings.ToLower(text), now); ok {
		return t, nil
	}
	return time.Time{}, fmt.Errorf("cannot read the expiry %q: want now, never, an age such as 2.weeks.ago, or a date such as 2024-12-31", text)
}

// ago subtracts an age such as "1.week.2.days.ago" from t. The "ago" is optional.
func ago(text string, t time.Time) (time.Time, bool) {
	words := strings.FieldsFunc(strings.TrimSuffix(text, "ago"), func(c rune) bool { return c == '.' || c == ' ' })
	if len(words) == 0 || len(words)%2 != 0 {
		return t, false
	}
	for ; len(words) > 0; words = words[2:] {
		count, err := strconv.ParseUint(words[0], 10, 21) // So many hours still fit a Duration.
		if err != nil {
			return t, false
		}
		n := int(count)
		switch strings.TrimSuffix(words[1], "s") {
		case "second":
			t = t.Add(-time.Duration(n) * time.Second)
		case "minute":
			t = t.Add(-time.Duration(n) * time.Minute)
		case "hour":
			t = t.Add(-time.Duration(n) * time.Hour)
		case "day":
			t = t.AddDate(0, 0, -n)
		case "week":
			t = t.AddDate(0, 0, -7*n)
		case "month":
			t = t.AddDate(0, -n, 0)
		case "year":
			t = t.AddDate(-n, 0, 0)
		default:
			return t, false
		}
	}
	return t, true
}
