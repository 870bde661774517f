package gc

import (
	"bytes"
	"context"
	"fmt"

	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/pack"
	"github.com/gitkeel/gitkeel/storage/internal/format/checksummed"
	"github.com/gitkeel/gitkeel/storage/internal/maintenance/liveness"
)

// TipsExt ends the name of the note on a main pack. A main pack was written with
// every live object that the repository could put in it. Package checksummed
// frames the note:
//
//	"GKTP", version 1
//	the pack's checksum
//	1 if the pack is complete, or else 0
//	if it is complete, for each ref: its id, its name, a NUL
const TipsExt = ".tips"

const tipsMagic = "GKTP\x01"

// Tips is the note on a main pack.
type Tips struct {
	Complete bool // It holds exactly what Refs reach.
	Refs     []liveness.Root
}

// ReadTips reads a pack's note. The error matches fs.ErrNotExist if it has none.
func ReadTips(ctx context.Context, notes pack.Store, p *pack.Pack) (Tips, error) {
	data, err := ReadFile(ctx, notes, p.Name()+TipsExt)
	if err != nil {
		return Tips{}, err
	}
	t, err := parseTips(data, p.Checksum())
	if err != nil {
		return Tips{}, fmt.Errorf("%s%s: %w", p.Name(), TipsExt, err)
	}
	return t, nil
}

func parseTips(file []byte, checksum object.ID) (t Tips, err error) {
	data, err := checksummed.Content(tipsMagic, file)
	if err != nil {
		return t, err
	}
	data, ok := bytes.CutPrefix(data, checksum.Bytes())
	if !ok || len(data) == 0 {
		return t, fmt.Errorf("%w: it is another pack's", object.ErrCorrupt)
	}
	f := checksum.Format()
	t.Complete = data[0] == 1
	for data = data[1:]; len(data) > 0; {
		name, rest, ok := bytes.Cut(data[min(len(data), f.Size()):], []byte{0})
		if !ok {
			return Tips{}, fmt.Errorf("%w: a ref is cut short", object.ErrCorrupt)
		}
		t.Refs = append(t.Refs, liveness.Root{Name: string(name), ID: f.ID(data)})
		data = rest
	}
	return t, nil
}

func (t Tips) encode(checksum object.ID) []byte {
	b := append(append([]byte(tipsMagic), checksum.Bytes()...), 0)
	if t.Complete {
		b[len(b)-1] = 1
	}
	for _, ref := range t.Refs {
		b = append(append(append(b, ref.ID.Bytes()...), ref.Name...), 0)
	}
	return checksummed.AppendSum(b)
}
