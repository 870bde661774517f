package reach

import (
	"errors"
	"fmt"
	"math"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/gitkeel/gitkeel/object"
)

// maxFilterSize bounds a filter's text, and with it how deeply it can nest.
const maxFilterSize = 8 << 10

// Filter is a parsed object filter. The zero Filter keeps everything.
type Filter struct {
	Spec  string   // As given, but with plain numbers.
	Kinds []string // As in git's uploadpackfilter.KIND.allow.

	Sparse []string // Revisions of blobs with patterns, all of which a blob's path must match.

	dropped   [object.TypeTag + 1]bool // The types of which no object is kept.
	sizeLimit int64                    // If positive, blobs must be smaller.
	levels    int                      // If positive, how many levels of a commit's tree are kept, itself included.
	deepest   int                      // One more than the largest N of a tree:N, or 0 if there is none.
}

// ParseFilter reads what git rev-list takes for --filter.
func ParseFilter(spec string) (f Filter, err error) {
	if len(spec) > maxFilterSize {
		return f, fmt.Errorf("invalid filter: longer than the limit of %d bytes", maxFilterSize)
	}
	f.Spec, err = f.add(spec)
	if err != nil {
		return Filter{}, fmt.Errorf("invalid filter-spec %.200q: %w", spec, err)
	}
	return f, nil
}

// add narrows f by one more filter. It returns that filter's spec with plain
// numbers, such as 1024 for 1k.
func (f *Filter) add(spec string) (string, error) {
	kind, arg, ok := strings.Cut(spec, ":")
	if kind != "tree" && kind != "combine" {
		kind, arg, ok = strings.Cut(spec, "=")
	}
	if !slices.Contains(f.Kinds, kind) {
		f.Kinds = append(f.Kinds, kind)
	}
	switch {
	case spec == "blob:none":
		f.dropped[object.TypeBlob] = true
	case ok && kind == "blob:limit":
		n, err := parseScaled(arg)
		f.limitSize(n)
		return "blob:limit=" + strconv.FormatInt(n, 10), err
	case ok && kind == "tree":
		n, err := parseScaled(arg)
		f.limitDepth(int(min(n, math.MaxInt32-1)))
		return "tree:" + strconv.FormatInt(n, 10), err
	case ok && kind == "object:type":
		only, err := object.ParseType(arg)
		for t := object.TypeCommit; t <= object.TypeTag; t++ {
			f.dropped[t] = f.dropped[t] || t != only
		}
		return spec, err
	case ok && kind == "sparse:oid" && arg != "":
		f.Sparse = append(f.Sparse, arg)
	case ok && kind == "combine":
		return spec, f.combine(arg)
	default:
		return "", errors.New("want blob:none, blob:limit=N, tree:N, object:type=T, sparse:oid=BLOB or combine:A+B")
	}
	return spec, nil
}

// limitSize applies blob:limit=N. Of several limits, the smallest holds.
func (f *Filter) limitSize(size int64) {
	switch {
	case size == 0:
		f.dropped[object.TypeBlob] = true
	case f.sizeLimit == 0 || size < f.sizeLimit:
		f.sizeLimit = size
	}
}

// limitDepth applies tree:N. Of several limits, the smallest holds.
func (f *Filter) limitDepth(depth int) {
	f.deepest = max(f.deepest, depth+1)
	switch {
	case depth == 0:
		f.dropped[object.TypeTree] = true
		f.dropped[object.TypeBlob] = true
	case f.levels == 0 || depth < f.levels:
		f.levels = depth
	}
}

// combine applies the URL-escaped filters of "combine:A+B".
func (f *Filter) combine(list string) error {
	const reserved = "~`!@#$^&*()[]{}\\;'\",<>?"
	for part := range strings.SplitSeq(list, "+") {
		if i := strings.IndexFunc(part, func(c rune) bool { return c <= ' ' || strings.ContainsRune(reserved, c) }); i >= 0 {
			return fmt.Errorf("%q must be escaped in a combined filter", part[i])
		}
		spec, err := url.PathUnescape(part)
		if err != nil {
			return err
		}
		if _, err := f.add(spec); err != nil {
			return err
		}
	}
	return nil
}

// parseScaled reads a number as git does: in C's notation, with k, m or g.
func parseScaled(text string) (int64, error) {
	digits, shift := strings.ToLower(text), 0
	if digits != "" {
		last := len(digits) - 1
		if unit := strings.IndexByte("kmg", digits[last]); unit >= 0 {
			shift = 10 * (unit + 1)
			digits = digits[:last]
		}
	}
	// Go also accepts underscores, "0o" and "0b", which C does not.
	n, err := strconv.ParseUint(digits, 0, 63-shift)
	if err != nil || strings.ContainsAny(digits, "_o") || strings.HasPrefix(digits, "0b") {
		return 0, fmt.Errorf("%.40q is not a number with an optional k, m or g", text)
	}
	return int64(n << shift), nil
}

// TreeDepth returns the largest N of the filter's tree:N parts, if it has any.
func (f *Filter) TreeDepth() (int, bool) { return f.deepest - 1, f.deepest > 0 }

// KeepsSize reports whether a blob is small enough.
func (f *Filter) KeepsSize(size int64) bool { return f.sizeLimit == 0 || size < f.sizeLimit }

func (f *Filter) keeps(t object.Type) bool { return !f.dropped[t] }

// byPath reports whether the path at which an object is found can decide whether
// it is kept.
func (f *Filter) byPath() bool {
	return f.levels > 0 && f.keeps(object.TypeTree) || f.keeps(object.TypeBlob) && (f.levels > 0 || len(f.Sparse) > 0)
}
