package staticgroup

import (
	"time"

	"github.com/mld-agent/mld-agent/integrations/frr/pim6d"
)

// loadQuiet is how long a starting pim6d must show nothing new before its saved config counts as
// loaded. vtysh loads it from outside, in several commits.
const loadQuiet = 5 * time.Second

// loading reports whether a line that appears may come from the saved config.
func (l *link) loading() bool { return l.ledger.Settled(l.name) != l.run }

// loaded reports whether a starting pim6d has been quiet for so long that its saved config must be
// complete.
func (l *link) loaded(now time.Time) bool {
	return l.loading() && l.config.PIM && now.Sub(l.lastLoadAt) >= loadQuiet
}

// attribute decides whose each line of a config is, and updates the ledger. A line is the feed's if
// the ledger holds it. So is a line that the feed withdrew before pim6d restarted, and that the
// saved config has brought back. All other lines are the operator's.
func (l *link) attribute(now time.Time, config pim6d.Config) error {
	var returned, taken, gone []pim6d.Channel
	for c := range config.StaticGroups {
		switch run, released := l.ledger.Released(l.name, c); {
		case !released:
		case l.loading() && run != l.run:
			returned = append(returned, c)
		default:
			taken = append(taken, c)
		}
	}
	for c := range l.ledger.Held(l.name) {
		if !config.StaticGroups[c] {
			gone = append(gone, c)
		}
	}
	if len(returned) > 0 || config.PIM != l.config.PIM {
		l.lastLoadAt = now
	}
	settled := config.PIM && l.loaded(now)

	if err := l.ledger.Hold(l.name, returned); err != nil {
		return err
	}
	if err := l.ledger.Forget(l.name, taken); err != nil {
		return err
	}
	if l.loading() && !settled {
		return nil // A held line that is missing may yet be loaded.
	}
	if err := l.ledger.Release(l.name, gone, l.run); err != nil || !settled {
		return err
	}
	return l.ledger.Settle(l.name, l.run)
}
