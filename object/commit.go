package object

import "bytes"

// Commit is a parsed commit.
type Commit struct {
	Tree      ID
	Parents   []ID
	Author    Signature
	Committer Signature
	Headers   []Header // All other headers, in order.
	Message   string

	original original
}

// ParseCommit reads a commit. Like git, it insists only on the tree and
// parent lines. The result shares no memory with data.
func ParseCommit(f Format, data []byte) (*Commit, error) {
	c := new(Commit)
	rest, err := cutLinks(f, data, &c.Tree, &c.Parents)
	if err != nil {
		return nil, err
	}
	c.Headers, c.Message = splitHeaders(string(rest))
	if line, ok := takeHeader(&c.Headers, "author"); ok {
		c.Author = ParseSignature(line)
	}
	if line, ok := takeHeader(&c.Headers, "committer"); ok {
		c.Committer = ParseSignature(line)
	}
	c.original = remember(data, c.Encode())
	return c, nil
}

// Encode returns the commit's content. For a parsed commit that has not been
// changed, that is exactly what was parsed.
func (c *Commit) Encode() []byte {
	b := appendHeader(make([]byte, 0, 256+len(c.Message)), "tree", c.Tree.String())
	for _, p := range c.Parents {
		b = appendHeader(b, "parent", p.String())
	}
	b = appendHeader(b, "author", c.Author.String())
	b = appendHeader(b, "committer", c.Committer.String())
	return c.original.restore(appendTail(b, c.Headers, c.Message))
}

// CommitLinks is the part of a commit that a walk of history needs.
type CommitLinks struct {
	Tree    ID
	Parents []ID
	Time    int64 // The committer's, in Unix seconds; 0 if unreadable.
}

// Parse fills l from a commit's content, at a fraction of the cost of
// [ParseCommit]. It reuses the memory of l.Parents.
func (l *CommitLinks) Parse(f Format, data []byte) error {
	l.Parents, l.Time = l.Parents[:0], 0
	rest, err := cutLinks(f, data, &l.Tree, &l.Parents)
	if err != nil {
		return err
	}
	for line := range bytes.Lines(rest) {
		if line[0] == '\n' {
			break
		}
		if bytes.HasPrefix(line, []byte("committer ")) {
			l.Time = leadingNumber(bytes.TrimLeft(line[bytes.LastIndexByte(line, '>')+1:], " \t"))
			break
		}
	}
	return nil
}

// leadingNumber reads the digits that text starts with; more than 18 give 0.
func leadingNumber(text []byte) (n int64) {
	for i, c := range text {
		if c < '0' || c > '9' {
			break
		}
		if i == 18 {
			return 0
		}
		n = n*10 + int64(c-'0')
	}
	return n
}

// cutLinks reads the tree and parent lines at the start of a commit, and returns
// what follows them. It appends to parents.
func cutLinks(f Format, data []byte, tree *ID, parents *[]ID) (rest []byte, err error) {
	var ok bool
	*tree, data, ok = cutID(f, data, "tree ")
	if !ok {
		return nil, corruptf("commit does not start with a valid tree line")
	}
	for bytes.HasPrefix(data, []byte("parent ")) {
		var parent ID
		parent, data, ok = cutID(f, data, "parent ")
		if !ok {
			return nil, corruptf("commit has an invalid parent line")
		}
		*parents = append(*parents, parent)
	}
	return data, nil
}
