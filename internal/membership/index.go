package membership

import (
	"encoding/binary"
	"math/bits"
	"math/rand/v2"
)

// hashKey keeps hosts from choosing groups that collide. No output depends on it.
var hashKey = [3]uint64{rand.Uint64(), rand.Uint64(), rand.Uint64()}

// index finds groups by address. It is a hash table whose chains run through the groups: a
// map would store each address a second time, and leave garbage as it grows.
type index struct {
	buckets []*group // a power of two
	size    int
}

func mix(a, b uint64) uint64 {
	high, low := bits.Mul64(a, b)
	return high ^ low
}

func (x *index) bucket(a *address) **group {
	hash := mix(binary.LittleEndian.Uint64(a[:])^hashKey[0], binary.LittleEndian.Uint64(a[8:])^hashKey[1])
	return &x.buckets[mix(hash, hashKey[2])&uint64(len(x.buckets)-1)]
}

// get returns a group, or nil.
func (x *index) get(a address) *group {
	if x.size == 0 {
		return nil
	}
	g := *x.bucket(&a)
	for g != nil && g.address != a {
		g = g.next
	}
	return g
}

// add takes a group that is not yet there.
func (x *index) add(g *group) {
	if x.size++; x.size > len(x.buckets) {
		x.grow()
	}
	x.link(g)
}

func (x *index) link(g *group) {
	first := x.bucket(&g.address)
	g.next, *first = *first, g
}

// grow quadruples, which keeps chains short and moves few groups twice.
func (x *index) grow() {
	old := x.buckets
	x.buckets = make([]*group, max(4*len(old), 8))
	for _, g := range old {
		for g != nil {
			next := g.next
			x.link(g)
			g = next
		}
	}
}

// remove takes a group that is there.
func (x *index) remove(g *group) {
	place := x.bucket(&g.address)
	for *place != g {
		place = &(*place).next
	}
	*place, g.next = g.next, nil
	if x.size--; x.size == 0 {
		x.buckets = nil
	}
}
