package object

// Tag is a parsed annotated tag.
type Tag struct {
	Target     ID
	TargetType Type
	Name       string
	Tagger     *Signature // Nil in the oldest tags.
	Headers    []Header   // All other headers, in order.
	Message    string     // With the signature, if there is one.

	original original
}

// ParseTag reads a tag. Like git, it insists only on the object, type and tag
// lines. The result shares no memory with data.
func ParseTag(f Format, data []byte) (*Tag, error) {
	target, rest, ok := cutID(f, data, "object ")
	if !ok {
		return nil, corruptf("tag does not start with a valid object line")
	}
	headers, message := splitHeaders(string(rest))
	if len(headers) < 2 || headers[0].Key != "type" || headers[1].Key != "tag" {
		return nil, corruptf("tag lacks its type or tag line")
	}
	typ, err := ParseType(headers[0].Value)
	if err != nil {
		return nil, corruptf("tag points at an %v", err)
	}
	t := &Tag{Target: target, TargetType: typ, Name: headers[1].Value, Headers: headers[2:], Message: message}
	if line, ok := takeHeader(&t.Headers, "tagger"); ok {
		t.Tagger = new(ParseSignature(line))
	}
	t.original = remember(data, t.Encode())
	return t, nil
}

// Encode returns the tag's content. For a parsed tag that has not been
// changed, that is exactly what was parsed.
func (t *Tag) Encode() []byte {
	b := appendHeader(nil, "object", t.Target.String())
	b = appendHeader(b, "type", t.TargetType.String())
	b = appendHeader(b, "tag", t.Name)
	if t.Tagger != nil {
		b = appendHeader(b, "tagger", t.Tagger.String())
	}
	return t.original.restore(appendTail(b, t.Headers, t.Message))
}
