package netlab

import (
	"slices"
	"testing"
)

func TestArrivals(t *testing.T) {
	arrivals := Arrivals{3, 7, 4, 7, 9, 7}
	for name, c := range map[string]struct{ got, want []int }{
		"gaps":          {arrivals.Gaps(), []int{5, 6, 8}},
		"duplicates":    {arrivals.Duplicates(), []int{7, 7}},
		"since":         {arrivals.Since(7), []int{7, 7, 9, 7}},
		"gaps of empty": {Arrivals{}.Gaps(), nil},
	} {
		if !slices.Equal(c.got, c.want) {
			t.Errorf("%s = %v, want %v", name, c.got, c.want)
		}
	}
}
