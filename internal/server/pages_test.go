package server

import (
	"cmp"
	"slices"
	"testing"

	"google.golang.org/protobuf/types/known/wrapperspb"
	"pgregory.net/rapid"
)

func TestPagesHoldEveryKeyOnceAndInOrder(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		keys, size := rapid.SliceOfN(rapid.IntRange(0, 200), 0, 300).Draw(t, "keys"), rapid.IntRange(1, 20).Draw(t, "size")
		scan := func(keep func(int)) error {
			for _, key := range keys {
				keep(key)
			}
			return nil
		}
		var got []int
		err := pager[int]{size, cmp.Compare[int], scan}.serve(func(page []int) error {
			if len(page) > max(size, len(keys)/maxPages) {
				t.Fatalf("a page of %d keys", len(page))
			}
			got = append(got, page...)
			return nil
		})
		if want := slices.Compact(slices.Sorted(slices.Values(keys))); err != nil || !slices.Equal(got, want) {
			t.Fatalf("got %v and %v, want %v", got, err, want)
		}
	})
}

func TestResponsePinsLittleMoreThanItsSize(t *testing.T) {
	for _, size := range []int{10, 1500, 33 << 10, 90 << 10, 200 << 10} {
		encoded, err := newTightCodec().Marshal(wrapperspb.Bytes(make([]byte, size)))
		if err != nil {
			t.Fatal(err)
		}
		var decoded wrapperspb.BytesValue
		if err := newTightCodec().Unmarshal(encoded, &decoded); err != nil || len(decoded.GetValue()) != size {
			t.Errorf("%d bytes come back as %d: %v", size, len(decoded.GetValue()), err)
		}
		if pinned := cap(encoded[0].ReadOnlyData()); pinned > 2*size {
			t.Errorf("%d bytes pin %d", size, pinned)
		}
	}
}
