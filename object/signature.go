package object

import (
	"fmt"
	"strconv"
	"strings"
	"time"
)

// Signature says who made a commit or tag, and when.
//
// A parsed Signature remembers its line. As long as its fields are unchanged,
// [Signature.String] returns exactly that line.
type Signature struct {
	Name  string
	Email string
	When  time.Time // Zero if the line has no readable date.

	line      string // Set only if the fields would encode differently.
	keepsLine bool   // Needed because the kept line may be empty.
}

// ParseSignature reads "NAME <EMAIL> SECONDS ZONE" as leniently as git does.
// What it cannot find stays empty.
func ParseSignature(line string) Signature {
	s := splitSignature(line)
	if s.format() != line {
		s.line, s.keepsLine = line, true
	}
	return s
}

func splitSignature(line string) Signature {
	name, rest, ok := strings.Cut(line, "<")
	email, _, closed := strings.Cut(rest, ">")
	if !ok || !closed {
		return Signature{}
	}
	s := Signature{Name: strings.TrimRight(name, " \t\r"), Email: email}
	// The date follows the last '>': old tools put more than one in a line.
	date := strings.TrimLeft(line[strings.LastIndexByte(line, '>')+1:], " \t")
	digits := countDigits(date)
	seconds, err := strconv.ParseInt(date[:digits], 10, 64)
	if err == nil {
		s.When = time.Unix(seconds, 0).In(parseZone(strings.TrimLeft(date[digits:], " \t")))
	}
	return s
}

func parseZone(s string) *time.Location {
	if s == "" || s[0] != '+' && s[0] != '-' {
		return time.UTC
	}
	hhmm, err := strconv.Atoi(s[:1+countDigits(s[1:])])
	if err != nil || hhmm == 0 || hhmm > 9999 || hhmm < -9999 {
		return time.UTC
	}
	return time.FixedZone("", hhmm/100*3600+hhmm%100*60)
}

func countDigits(s string) int {
	return len(s) - len(strings.TrimLeft(s, "0123456789"))
}

// String returns the signature as it is stored. Like git, it drops the
// characters that would break the line: '<', '>', newline and NUL.
func (s Signature) String() string {
	if s.keepsLine {
		parsed := splitSignature(s.line)
		if parsed.format() == s.format() {
			return s.line
		}
	}
	return s.format()
}

func (s Signature) format() string {
	return fmt.Sprintf("%s <%s> %d %s", dropDelimiters(s.Name), dropDelimiters(s.Email), max(s.When.Unix(), 0), s.When.Format("-0700"))
}

func dropDelimiters(s string) string {
	for _, c := range [...]string{"<", ">", "\n", "\x00"} {
		s = strings.ReplaceAll(s, c, "")
	}
	return s
}
