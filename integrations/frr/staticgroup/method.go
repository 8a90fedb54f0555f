// Package staticgroup gives pim6d memberships as "ipv6 mld static-group" lines.
//
// pim6d acts on such a line only as it is entered, and never again. So lines exist only while the
// router is the DR, and one that has lost its effect is removed and entered anew.
package staticgroup

import (
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"time"

	"github.com/mld-agent/mld-agent/integrations/frr"
	"github.com/mld-agent/mld-agent/integrations/frr/ledger"
	"github.com/mld-agent/mld-agent/integrations/frr/pim6d"
)

// StateFile is the name of the ledger in the state directory.
const StateFile = "static-groups"

// firstVersion is the FRR release that brought static groups.
var firstVersion = pim6d.Version{Major: 10, Minor: 2}

// daemon is the part of pim6d.Client that the method uses.
type daemon interface {
	Poll() (pim6d.State, error)
	Config(name string) (pim6d.Config, error)
	Members(vrf, name string) (pim6d.Set, error)
	AddStaticGroups(name string, channels []pim6d.Channel) error
	RemoveStaticGroups(name string, channels []pim6d.Channel) error
}

type method struct {
	daemon daemon
	ledger *ledger.Ledger
	links  map[string]*link
}

// Open is the frr.OpenMethod for static groups.
func Open(client *pim6d.Client, stateDir string) (frr.Method, error) {
	m, err := open(client, stateDir)
	if err != nil {
		return nil, err
	}
	return m, nil
}

func open(d daemon, stateDir string) (*method, error) {
	l, err := ledger.Open(filepath.Join(stateDir, StateFile))
	if err != nil {
		return nil, err
	}
	return &method{daemon: d, ledger: l, links: map[string]*link{}}, nil
}

func (m *method) Close() error { return m.ledger.Close() }

func (m *method) Inherited() map[string][]pim6d.Channel {
	inherited := map[string][]pim6d.Channel{}
	for _, name := range m.ledger.Interfaces() {
		inherited[name] = slices.Collect(maps.Keys(m.ledger.Held(name)))
	}
	return inherited
}

func (m *method) Sync(now time.Time, want frr.Link) (frr.Progress, error) {
	if problem := obstacle(want); problem != "" {
		return frr.Progress{Counts: frr.Counts{Failed: len(want.Wanted)}, Problems: []string{problem}}, nil
	}
	if _, configured := want.Daemon.Interfaces[want.Name]; !configured && !m.ledger.Knows(want.Name) {
		delete(m.links, want.Name)
		return frr.Progress{Counts: frr.Counts{Pending: len(want.Wanted)}}, nil
	}
	l := m.links[want.Name]
	if l == nil || l.run != want.Daemon.Run {
		l = newLink(m.daemon, m.ledger, want.Name, want.Daemon.Run)
		m.links[want.Name] = l
	}
	err := l.sync(now, want)
	if err != nil {
		l.requireAudit()
	}
	if errors.Is(err, pim6d.ErrNoMIF) {
		err = fmt.Errorf("%w: if the link is up, run PIM on fewer than 32 interfaces, and the agent with --forwarding off", err)
	}
	progress := l.progress
	progress.Remembers, progress.Forgotten = m.ledger.Knows(want.Name), m.ledger.Evicted()
	return progress, err
}

func obstacle(want frr.Link) string {
	switch {
	case want.Daemon.Version.Before(firstVersion):
		return fmt.Sprintf("FRR %v is too old to have static groups: install %v or later", want.Daemon.Version, firstVersion)
	case !pim6d.CanName(want.Name):
		return frr.Unnameable
	default:
		return ""
	}
}
