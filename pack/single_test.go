package pack

import (
	"bytes"
	"errors"
	"io"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/gitkeel/gitkeel/internal/testing/gittest"
	"github.com/gitkeel/gitkeel/object"
)

func writeSingleBlob(t *testing.T, f object.Format, content []byte) (object.Info, object.ID, []byte) {
	t.Helper()
	info := object.Info{Type: object.TypeBlob, Size: int64(len(content))}
	info.ID, _ = f.Hash(info.Type, content)
	var out bytes.Buffer
	checksum, err := WriteSingle(&out, f, info, iotest.HalfReader(bytes.NewReader(content)))
	if err != nil {
		t.Fatal(err)
	}
	return info, checksum, out.Bytes()
}

func TestWriteSingle(t *testing.T) {
	for _, f := range []object.Format{object.SHA1, object.SHA256} {
		o := openOrigin(t, gittest.Init(t, "--object-format="+f.String()))
		for _, size := range []int{0, 1, 16, 65534, 65535, 65536, 2 * 65535, 200_000} {
			info, checksum, data := writeSingleBlob(t, f, gittest.Noise(2, size))
			if j := o.judgeBytes(data, []hinted{{Info: info}}); j.Checksum != checksum || j.Bytes != SingleSize(f, info.Size) {
				t.Errorf("%s, size %d: %d bytes, announced %d", f, size, j.Bytes, SingleSize(f, info.Size))
			}
		}
	}
}

// Clients resume downloads across upgrades of a server, so these never change.
func TestWriteSingleIsStable(t *testing.T) {
	for f, want := range map[object.Format]string{
		object.SHA1:   "b5df3645da3939c7e847f61e1078a11228a0fac9",
		object.SHA256: "e56635cff6181c92159f43fd27b5feabde48f541a09eaec2592777eac90fdd69",
	} {
		if _, got, _ := writeSingleBlob(t, f, bytes.Repeat([]byte("0123456789"), 20_000)); got.String() != want {
			t.Errorf("%s: checksum %s, want %s", f, got, want)
		}
	}
}

func TestWriteSingleNeverCompletesAWrongPack(t *testing.T) {
	info, _, _ := writeSingleBlob(t, object.SHA1, []byte("right"))
	for _, r := range []io.Reader{strings.NewReader("tiny"), strings.NewReader("too long"), object.Verify(info, strings.NewReader("wrong"))} {
		var out bytes.Buffer
		if _, err := WriteSingle(&out, object.SHA1, info, r); !errors.Is(err, object.ErrCorrupt) || out.Len() > 0 {
			t.Errorf("wrote %d bytes, %v", out.Len(), err)
		}
	}
}
