package staticgroup

import (
	"errors"
	"maps"
	"time"

	"github.com/mld-agent/mld-agent/integrations/frr"
	"github.com/mld-agent/mld-agent/integrations/frr/ledger"
	"github.com/mld-agent/mld-agent/integrations/frr/pim6d"
	"github.com/mld-agent/mld-agent/integrations/frr/vty"
)

// An audit reads every line and membership, so the more lines there are, the rarer it is.
const (
	// With no sign of trouble, audits are 5 s apart for a few lines, and 105 s apart for 10,000.
	auditInterval, auditIntervalPerLine = 5 * time.Second, 10 * time.Millisecond
	// If pim6d has an unexpected number of channels, the next audit comes sooner: at once for a few
	// lines, and 1 s after the last for 10,000.
	auditGapPerLine = 100 * time.Microsecond
)

// A line that has no effect is entered again after these times, doubling from one to the other.
const firstRetry, lastRetry = 250 * time.Millisecond, time.Minute

// link is what is known of one interface in one run of pim6d.
type link struct {
	daemon    daemon
	ledger    *ledger.Ledger
	name, run string

	pim      pim6d.Interface
	serial   uint64 // Of the poll that pim came from.
	config   pim6d.Config
	dead     pim6d.Set // Lines without a membership.
	attempts map[pim6d.Channel]attempt
	refusal  *vty.RefusedError // pim6d's, of the last addition.

	auditedAt  time.Time // Zero if an audit is needed before anything else.
	miscounted bool
	lastLoadAt time.Time // When a starting pim6d last showed more of its config.

	progress frr.Progress
}

// attempt is an addition that is not known to have worked.
type attempt struct {
	retryAt time.Time
	wait    time.Duration
}

func newLink(d daemon, l *ledger.Ledger, name, run string) *link {
	return &link{daemon: d, ledger: l, name: name, run: run, attempts: map[pim6d.Channel]attempt{}}
}

func (l *link) requireAudit() { l.auditedAt = time.Time{} }

func (l *link) sync(now time.Time, want frr.Link) error {
	l.observe(want.Daemon, 0)
	audit := l.auditDue(now)
	if !audit && len(want.Changed) == 0 && l.progress.Pending+l.progress.Failed == 0 && l.progress.Installed <= len(want.Wanted) {
		return nil
	}
	for _, c := range want.Changed {
		delete(l.attempts, c)
	}
	p := l.plan(now, want)
	l.progress = p.Progress
	// The config is read before each edit too, since an operator may just have entered the same line.
	if audit || p.hasEdits() {
		if err := l.read(now, audit); err != nil {
			return err
		}
		p = l.plan(now, want)
		l.progress = p.Progress
	}
	if !p.hasEdits() {
		return nil
	}
	if err := l.edit(now, p); err != nil {
		return err
	}
	p = l.plan(now, want)
	l.progress = p.Progress
	l.progress.More = p.hasEdits() || l.auditDue(now)
	return nil
}

// observe takes in a poll, which should show the given growth in channels since the one before.
func (l *link) observe(state pim6d.State, growth int) {
	if state.Serial <= l.serial {
		return
	}
	pim := state.Interfaces[l.name]
	if pim.Condition != l.pim.Condition {
		l.requireAudit()
		clear(l.attempts)
	}
	l.miscounted = l.miscounted || pim.Channels != l.pim.Channels+growth
	l.pim, l.serial = pim, state.Serial
}

func (l *link) poll(growth int) error {
	state, err := l.daemon.Poll()
	if err == nil && state.Run != l.run {
		err = errors.New("pim6d has restarted")
	}
	if err == nil {
		l.observe(state, growth)
	}
	return err
}

func (l *link) auditDue(now time.Time) bool {
	lines := len(l.config.StaticGroups)
	age := now.Sub(l.auditedAt)
	return l.auditedAt.IsZero() || age >= auditInterval+time.Duration(lines)*auditIntervalPerLine ||
		l.miscounted && age >= time.Duration(lines)*auditGapPerLine || l.loaded(now)
}

// read reads the config. For an audit, or if someone else has changed it, it reads the memberships too.
func (l *link) read(now time.Time, audit bool) error {
	config, err := l.daemon.Config(l.name)
	if err != nil {
		return err
	}
	surprise := config.PIM != l.config.PIM || !maps.Equal(config.StaticGroups, l.config.StaticGroups)
	if !audit && !surprise {
		return nil
	}
	if err := l.attribute(now, config); err != nil {
		return err
	}
	l.config, l.dead = config, pim6d.Set{}
	if l.pim.DR && len(config.StaticGroups) > 0 {
		members, err := l.daemon.Members(l.pim.VRF, l.name)
		if err != nil {
			return err
		}
		for c := range config.StaticGroups {
			if members[c] {
				delete(l.attempts, c)
			} else {
				l.dead[c] = true
			}
		}
	}
	l.auditedAt, l.miscounted = now, false
	return nil
}

// edit makes one round of changes. Additions come before removals, so that a change of filter
// mode leaves no gap.
func (l *link) edit(now time.Time, p plan) error {
	if err := l.ledger.Hold(l.name, p.add); err != nil {
		return err
	}
	// The last poll may be old. If the router has lost the DR role since, removing a line that is
	// entered now could make pim6d abort.
	if err := l.poll(0); err != nil || l.auditedAt.IsZero() {
		return err
	}
	// Within one commit, a removal and an addition of the same line would cancel out.
	if _, err := l.remove(p.renew); err != nil {
		return err
	}
	added, err := l.add(now, p.add)
	if err != nil {
		return err
	}
	ended, err := l.remove(p.remove)
	if err != nil {
		return err
	}
	if err := l.ledger.Release(l.name, p.remove, l.run); err != nil {
		return err
	}
	if err := l.poll(added - ended); err != nil {
		return err
	}
	if !l.miscounted && added > 0 {
		for _, c := range p.add {
			delete(l.attempts, c)
		}
	}
	return nil
}

// add enters lines, and returns how many memberships that should make.
func (l *link) add(now time.Time, channels []pim6d.Channel) (int, error) {
	if len(channels) == 0 {
		return 0, nil
	}
	err := l.daemon.AddStaticGroups(l.name, channels)
	refusal, refused := errors.AsType[*vty.RefusedError](err)
	if err != nil && !refused {
		return 0, err
	}
	l.refusal = refusal
	for _, c := range channels {
		wait := min(max(firstRetry, 2*l.attempts[c].wait), lastRetry)
		l.attempts[c] = attempt{retryAt: now.Add(wait), wait: wait}
	}
	if refused {
		l.requireAudit()
		return 0, nil
	}
	for _, c := range channels {
		l.config.StaticGroups[c] = true
	}
	return len(channels), nil
}

// remove removes lines, and returns how many memberships that should end.
func (l *link) remove(channels []pim6d.Channel) (ended int, err error) {
	if len(channels) == 0 {
		return 0, nil
	}
	if err := l.daemon.RemoveStaticGroups(l.name, channels); err != nil {
		return 0, err
	}
	for _, c := range channels {
		if l.config.StaticGroups[c] && !l.dead[c] {
			ended++
		}
		delete(l.config.StaticGroups, c)
		delete(l.dead, c)
	}
	return ended, nil
}
