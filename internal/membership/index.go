package membership

import (
	"encoding/binary"
	"math/bits"
	"math/rand/v2"
)

// hashKey keeps hosts from choosing groups that collide.
var hashKey = [3]uint64{rand.Uint64(), rand.Uint64(), rand.Uint64()}

// index finds groups by address. It is a hash table whose chains run through the groups: a
// map would store each address a second time, and leave garbage as it grows.
type index struct {
	buckets []*group // a power of two, in the order of their hashes
	size    int
}

func mix(a, b uint64) uint64 {
	high, low := bits.Mul64(a, b)
	return high ^ low
}

func (a *address) hash() uint64 {
	return mix(mix(binary.LittleEndian.Uint64(a[:])^hashKey[0], binary.LittleEndian.Uint64(a[8:])^hashKey[1]), hashKey[2])
}

// shift turns a hash into the number of its bucket. The top bits are used, so that
// groups keep their order when the index grows or shrinks.
func (x *index) shift() int { return bits.LeadingZeros64(uint64(len(x.buckets))) + 1 }

func (x *index) bucket(a *address) **group { return &x.buckets[a.hash()>>x.shift()] }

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
		x.resize(max(4*len(x.buckets), minBuckets)) // this keeps chains short, and moves few groups twice
	}
	x.link(g)
}

func (x *index) link(g *group) {
	first := x.bucket(&g.address)
	g.next, *first = *first, g
}

const minBuckets = 8

func (x *index) resize(buckets int) {
	old := x.buckets
	x.buckets = make([]*group, buckets)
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
	} else if x.size < len(x.buckets)/16 {
		x.resize(len(x.buckets) / 4)
	}
}
