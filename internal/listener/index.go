package listener

import (
	"encoding/binary"
	"math/bits"
	"math/rand/v2"
	"slices"
)

// hashKey keeps hosts from choosing groups that collide.
var hashKey = [3]uint64{rand.Uint64(), rand.Uint64(), rand.Uint64()}

func hash(key [16]byte) uint64 {
	high, low := bits.Mul64(binary.LittleEndian.Uint64(key[:])^hashKey[0], binary.LittleEndian.Uint64(key[8:])^hashKey[1])
	high, low = bits.Mul64(high^low, hashKey[2])
	return high ^ low
}

// index finds groups by address. It uses linear hashing: each group that comes or goes splits
// or merges one bucket. A map would be twice as large, and would never give memory back.
type index struct {
	all     []*group // a removal moves the last one into the gap
	buckets []*group // as many as there are groups
}

func (x *index) bucket(key [16]byte) **group {
	mask := uint64(1)<<bits.Len(uint(len(x.buckets)-1)) - 1
	n := hash(key) & mask
	if n >= uint64(len(x.buckets)) {
		n &= mask >> 1 // that bucket has not been split off yet
	}
	return &x.buckets[n]
}

// get returns a group, or nil.
func (x *index) get(key [16]byte) *group {
	if len(x.all) == 0 {
		return nil
	}
	g := *x.bucket(key)
	for g != nil && g.key != key {
		g = g.chain
	}
	return g
}

// add takes a group that is not yet there.
func (x *index) add(g *group) {
	added := len(x.all)
	g.slot, x.all, x.buckets = int32(added), push(x.all, g), push(x.buckets, nil)
	if added > 0 {
		split := &x.buckets[added-1<<(bits.Len(uint(added))-1)]
		chain := *split
		*split = nil
		x.link(chain)
	}
	x.link(g)
}

// link puts each group of a chain into its bucket.
func (x *index) link(g *group) {
	for g != nil {
		first, rest := x.bucket(g.key), g.chain
		g.chain, *first = *first, g
		g = rest
	}
}

// remove takes a group that is there.
func (x *index) remove(g *group) {
	place := x.bucket(g.key)
	for *place != g {
		place = &(*place).chain
	}
	*place, g.chain = g.chain, nil
	last := len(x.all) - 1
	moved, merged := x.all[last], x.buckets[last]
	x.all[g.slot], moved.slot = moved, g.slot
	x.all[last], x.buckets[last] = nil, nil
	x.all, x.buckets = shrunk(x.all[:last]), shrunk(x.buckets[:last])
	x.link(merged)
}

// push doubles a full list. append would grow it by quarters, and leave more garbage.
func push(list []*group, g *group) []*group {
	if len(list) == cap(list) {
		list = append(make([]*group, 0, max(2*len(list), 1)), list...)
	}
	return append(list, g)
}

// shrunk gives back the room of a list that is mostly empty.
func shrunk[S ~[]E, E any](list S) S {
	switch {
	case len(list) == 0:
		return nil
	case len(list) < cap(list)/3:
		return slices.Clone(list)
	default:
		return list
	}
}
