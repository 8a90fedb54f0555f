package server

import (
	"slices"
)

// A client that stops reading pins the keys of its list. So a long list is served in
// pages, for each of which all keys are scanned again and only the next few are kept.

const (
	keysPerPage = 8192
	maxPages    = 32 // beyond this the pages grow, or the scans would take too long
)

// pager serves keys in order, and each at most once.
type pager[Key any] struct {
	size    int
	compare func(a, b Key) int
	// scan passes all keys to keep, in any order. It may repeat some.
	scan func(keep func(Key)) error
}

func (p pager[Key]) serve(serve func(page []Key) error) error {
	var served *Key // the last one
	for {
		page, total, more, err := p.pageAfter(served)
		if err != nil || len(page) == 0 {
			return err
		}
		served, p.size = new(page[len(page)-1]), max(p.size, total/maxPages)
		if err := serve(page); err != nil || !more {
			return err
		}
	}
}

// pageAfter returns the lowest keys above one that was served, if any, and how many it saw in all.
func (p pager[Key]) pageAfter(served *Key) (page []Key, total int, more bool, err error) {
	trim := func() {
		slices.SortFunc(page, p.compare)
		page = slices.CompactFunc(page, func(a, b Key) bool { return p.compare(a, b) == 0 })
		if len(page) > p.size {
			page, more = page[:p.size], true
		}
	}
	err = p.scan(func(key Key) {
		total++
		if served != nil && p.compare(key, *served) <= 0 || more && p.compare(key, page[p.size-1]) > 0 {
			return
		}
		if page = append(page, key); len(page) == 2*p.size {
			trim()
		}
	})
	trim()
	if cap(page) > p.size {
		page = slices.Clone(page)
	}
	return page, total, more, err
}
