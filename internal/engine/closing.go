package engine

import (
	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
	"github.com/mld-agent/mld-agent/internal/router"
)

// closing is the router of a lost link, while it withdraws its groups a slice at a
// time. Until it is done, no new status is published under that name, and no new
// router starts there. So subscribers hear all withdrawals first.
type closing struct {
	iface  *iface
	router *router.Router
}

// closeRouter leaves the first withdrawals in e.out, for the caller to carry out.
func (e *Engine) closeRouter(now deadline.Time, i *iface, reason notify.Reason) {
	c := &closing{i, i.router}
	i.router = nil
	if c.router.Close(now, reason); !c.router.IsClosed() {
		e.closing[i.name] = c
		e.jobs = append(e.jobs, func(now deadline.Time) bool { return e.advanceClosing(now, c) })
	}
}

func (e *Engine) advanceClosing(now deadline.Time, c *closing) (done bool) {
	c.router.Advance(now)
	if done = c.router.IsClosed(); done {
		delete(e.closing, c.iface.name)
	}
	e.carryOut(now, c.iface)
	if successor := e.byName[c.iface.name]; done && successor != nil {
		if successor.link.Index == 0 {
			e.carryOut(now, successor)
		} else {
			e.reconcile(now, successor)
		}
	}
	return done
}

func (e *Engine) isClosing(name string) bool { return len(e.closing) > 0 && e.closing[name] != nil }
