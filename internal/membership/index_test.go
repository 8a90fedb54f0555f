package membership

import (
	"math/rand/v2"
	"testing"
)

func TestIndexAgreesWithAMap(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	var x index
	model := map[address]*group{}
	for _, spread := range []int{2, 5000} { // the first empties it again and again
		for range 50_000 {
			n := random.IntN(spread)
			a := address{0xff, 0x1e, 14: byte(n >> 8), 15: byte(n)}
			switch g := model[a]; {
			case x.get(a) != g || x.size != len(model):
				t.Fatalf("%v: got %p of %d, want %p of %d", a.addr(), x.get(a), x.size, g, len(model))
			case g == nil:
				model[a] = &group{address: a}
				x.add(model[a])
			default:
				delete(model, a)
				x.remove(g)
			}
		}
	}
}
