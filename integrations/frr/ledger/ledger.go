// Package ledger remembers, through crashes, which memberships in pim6d are the feed's own.
//
// It is a journal: a change costs one append, however much is held.
package ledger

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"

	"github.com/mld-agent/mld-agent/integrations/frr/pim6d"
	"github.com/mld-agent/mld-agent/integrations/frr/vty"
)

// MaxReleased is how many withdrawn channels are remembered at least. Older ones go when the
// journal is next rewritten.
const MaxReleased = 65536

// minAppends keeps a small journal from being rewritten often.
const minAppends = 4096

// Ledger is an open state file. A change is on disk when its call returns, and has no effect if the
// call fails. The caller keeps other processes out. It is not safe for concurrent use.
type Ledger struct {
	path        string
	file        *os.File // Nil after a failed write, whose remains must not be appended to.
	appendsLeft int
	maxReleased int
	accounts    map[string]*account
	releases    uint64
	evicted     uint64
}

type account struct {
	held     pim6d.Set
	released map[pim6d.Channel]releaseNote
	settled  string
}

type releaseNote struct {
	run   string
	order uint64
}

// Open reads the file at path, or creates it. A file that it cannot read is left untouched.
func Open(path string) (*Ledger, error) {
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		data = header()
	} else if err != nil {
		return nil, fmt.Errorf("cannot read the state file: %w", err)
	}
	records, err := parse(data)
	if errors.Is(err, ErrNewer) {
		return nil, fmt.Errorf("%s was %w: run that release or a later one", path, err)
	}
	if err != nil {
		return nil, fmt.Errorf("%s is %w: move it away, and remove from pim6d the static groups that are not yours", path, err)
	}
	l := &Ledger{path: path, maxReleased: MaxReleased, accounts: map[string]*account{}}
	for _, r := range records {
		l.apply(r)
	}
	if err := l.rewrite(); err != nil {
		return nil, fmt.Errorf("cannot write the state file: %w", err)
	}
	return l, nil
}

// Close closes the file.
func (l *Ledger) Close() error {
	if l.file == nil {
		return nil
	}
	file := l.file
	l.file = nil
	return file.Close()
}

// Interfaces returns the interfaces with a held or released channel.
func (l *Ledger) Interfaces() []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(l.accounts)), func(name string) bool { return !l.Knows(name) })
}

// Knows reports whether the interface has a held or released channel.
func (l *Ledger) Knows(name string) bool {
	a := l.view(name)
	return len(a.held)+len(a.released) > 0
}

// Held returns the channels that may be in pim6d by the feed's doing. The set is the ledger's own:
// only read it, and not after the next change.
func (l *Ledger) Held(name string) pim6d.Set { return l.view(name).held }

// Released returns the run of pim6d that a channel was withdrawn from, if that is remembered.
func (l *Ledger) Released(name string, c pim6d.Channel) (run string, ok bool) {
	note, ok := l.view(name).released[c]
	return note.run, ok
}

// Settled returns the run of pim6d last given to Settle.
func (l *Ledger) Settled(name string) string { return l.view(name).settled }

// Evicted counts the released channels dropped for MaxReleased since Open.
func (l *Ledger) Evicted() uint64 { return l.evicted }

// Hold claims channels. Call it before giving them to pim6d.
func (l *Ledger) Hold(name string, channels []pim6d.Channel) error {
	held := l.Held(name)
	fresh := slices.DeleteFunc(slices.Clone(channels), func(c pim6d.Channel) bool { return held[c] })
	return l.commit(recordsOf(hold, name, fresh, ""))
}

// Release notes that channels have left the given run of pim6d, but may be in a saved config.
func (l *Ledger) Release(name string, channels []pim6d.Channel, run string) error {
	return l.commit(recordsOf(release, name, channels, run))
}

// Forget gives up every claim to channels.
func (l *Ledger) Forget(name string, channels []pim6d.Channel) error {
	return l.commit(recordsOf(forget, name, channels, ""))
}

// Settle notes that a run of pim6d has loaded its saved config. Channels released in earlier runs
// are forgotten, since that config did not bring them back.
func (l *Ledger) Settle(name, run string) error {
	return l.commit([]record{{verb: settle, name: name, run: run}})
}

func recordsOf(v verb, name string, channels []pim6d.Channel, run string) []record {
	records := make([]record, len(channels))
	for i, c := range channels {
		records[i] = record{v, name, c, run}
	}
	return records
}

func (l *Ledger) view(name string) account {
	if a := l.accounts[name]; a != nil {
		return *a
	}
	return account{}
}

func (l *Ledger) apply(r record) {
	a := l.accounts[r.name]
	if a == nil {
		a = &account{held: pim6d.Set{}, released: map[pim6d.Channel]releaseNote{}}
		l.accounts[r.name] = a
	}
	delete(a.held, r.channel)
	delete(a.released, r.channel)
	switch r.verb {
	case hold:
		a.held[r.channel] = true
	case release:
		l.releases++
		a.released[r.channel] = releaseNote{r.run, l.releases}
	case settle:
		a.settled = r.run
		maps.DeleteFunc(a.released, func(_ pim6d.Channel, note releaseNote) bool { return note.run != r.run })
	case forget:
	}
}

func (l *Ledger) commit(records []record) error {
	if len(records) == 0 {
		return nil
	}
	var data []byte
	for _, r := range records {
		if !vty.IsWord(r.name) || r.verb != settle && !r.channel.Routable() {
			return fmt.Errorf("cannot record %q on %q: FRR cannot name it", r.channel, r.name)
		}
		data = r.appendTo(data)
	}
	var err error
	if l.file == nil || l.appendsLeft <= 0 {
		err = l.rewrite()
	}
	if err == nil {
		err = writeDurably(l.file, data)
	}
	if err != nil {
		_ = l.Close()
		return fmt.Errorf("cannot write the state file, so no membership can be added (%w): give --state-dir a writable disk with room", err)
	}
	l.appendsLeft -= len(records)
	for _, r := range records {
		l.apply(r)
	}
	return nil
}

// rewrite replaces the journal by the shortest one that means the same.
func (l *Ledger) rewrite() error {
	var records, released []record
	for _, name := range slices.Sorted(maps.Keys(l.accounts)) {
		a := l.accounts[name]
		if a.settled != "" {
			records = append(records, record{verb: settle, name: name, run: a.settled})
		}
		records = append(records, recordsOf(hold, name, slices.SortedFunc(maps.Keys(a.held), pim6d.Channel.Compare), "")...)
		for c, note := range a.released {
			released = append(released, record{release, name, c, note.run})
		}
	}
	order := func(r record) uint64 { return l.accounts[r.name].released[r.channel].order }
	slices.SortFunc(released, func(a, b record) int { return cmp.Compare(order(a), order(b)) })
	excess := max(0, len(released)-l.maxReleased)
	records = append(records, released[excess:]...)

	data := header()
	for _, r := range records {
		data = r.appendTo(data)
	}
	file, err := replaceFile(l.path, data)
	if err != nil {
		return err
	}
	_ = l.Close()
	l.file, l.appendsLeft = file, max(minAppends, len(records))
	for _, r := range released[:excess] {
		delete(l.accounts[r.name].released, r.channel)
		l.evicted++
	}
	return nil
}
