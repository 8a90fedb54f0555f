package joinprune

import (
	"maps"
	"path/filepath"
	"slices"
	"time"

	"github.com/mld-agent/mld-agent/integrations/frr"
	"github.com/mld-agent/mld-agent/integrations/frr/ledger"
	"github.com/mld-agent/mld-agent/integrations/frr/pim6d"
)

// StateFile is the name of the ledger in the state directory.
const StateFile = "join-prune"

// speaker is the way to pim6d on one link. *neighbor is the real one.
type speaker interface {
	join(channels []pim6d.Channel, rps []pim6d.RP) error
	prune(channels []pim6d.Channel, rps []pim6d.RP) error
	expire(channels []pim6d.Channel, rps []pim6d.RP) error
	joined() (pim6d.Set, error)
	members() (pim6d.Set, error)
	close(leave bool)
}

type method struct {
	connect func(name string, pim pim6d.Condition) (speaker, error)
	ledger  *ledger.Ledger
	links   map[string]*link
}

// Open is the frr.OpenMethod for Join/Prune messages.
func Open(daemon *pim6d.Client, stateDir string) (frr.Method, error) {
	return open(stateDir, func(name string, pim pim6d.Condition) (speaker, error) { return openNeighbor(daemon, name, pim) })
}

func open(stateDir string, connect func(string, pim6d.Condition) (speaker, error)) (frr.Method, error) {
	l, err := ledger.Open(filepath.Join(stateDir, StateFile))
	if err != nil {
		return nil, err
	}
	return &method{connect: connect, ledger: l, links: map[string]*link{}}, nil
}

func (m *method) Inherited() map[string][]pim6d.Channel {
	inherited := map[string][]pim6d.Channel{}
	for _, name := range m.ledger.Interfaces() {
		inherited[name] = m.held(name)
	}
	return inherited
}

func (m *method) held(name string) []pim6d.Channel {
	return slices.Collect(maps.Keys(m.ledger.Held(name)))
}

func (m *method) Sync(now time.Time, want frr.Link) (frr.Progress, error) {
	pim := want.PIM()
	if !pim6d.CanName(want.Name) {
		return frr.Progress{Counts: frr.Counts{Failed: len(want.Wanted)}, Problems: []string{frr.Unnameable}}, nil
	}
	if l := m.links[want.Name]; l != nil && (l.run != want.Daemon.Run || l.pim != pim.Condition) {
		m.drop(want.Name)
	}
	if !pim.Operative { // pim6d has dropped every join
		return frr.Progress{Counts: frr.Counts{Pending: len(want.Wanted)}}, m.ledger.Forget(want.Name, m.held(want.Name))
	}
	l := m.links[want.Name]
	if l == nil {
		s, err := m.connect(want.Name, pim.Condition)
		if err != nil {
			return frr.Progress{Counts: frr.Counts{Failed: len(want.Wanted)}}, err
		}
		l = newLink(s, m.ledger, want)
		m.links[want.Name] = l
	}
	progress, err := l.sync(now, want)
	if err != nil {
		m.drop(want.Name) // the next link starts with an audit
	}
	progress.Remembers = err == nil // only a later Sync can close the socket
	return progress, err
}

func (m *method) drop(name string) {
	m.links[name].speaker.close(len(m.ledger.Held(name)) == 0)
	delete(m.links, name)
}

func (m *method) Close() error {
	for name := range m.links {
		m.drop(name)
	}
	return m.ledger.Close()
}
