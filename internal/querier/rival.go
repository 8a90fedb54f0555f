package querier

import (
	"net/netip"
	"time"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/mld"
)

// One query can state timers that would keep this router silent for 61 hours. So a
// rival earns patience: it is waited for only a few times as long as it has been heard.
const (
	patienceFactor = 4
	maxPatience    = time.Hour
)

// A rival is a router with a lower address. The zero rival is nobody.
type rival struct {
	address               netip.Addr
	stated                mld.Message // the QRV and QQI of its last query
	timers                mld.Timers
	firstHeard, lastHeard deadline.Time
	expiry                deadline.Time // the Other Querier Present timer
}

func (r *rival) present() bool { return r.address.IsValid() }

func (e *Election) rivalOf(now deadline.Time, from netip.Addr, query *mld.Message) rival {
	r := rival{
		address: from, timers: e.configured.Adopt(query), firstHeard: now, lastHeard: now,
		stated: mld.Message{Robustness: query.Robustness, QueryInterval: query.QueryInterval},
	}
	for _, known := range [...]*rival{&e.leader, &e.runnerUp, &e.former} {
		if known.address == from && now.Sub(known.lastHeard) < maxPatience {
			r.firstHeard = min(r.firstHeard, known.firstHeard)
		}
	}
	earned := min(patienceFactor*now.Sub(r.firstHeard), maxPatience)
	patience := max(earned, e.configured.OtherQuerierTimeout(), mld.DefaultTimers().OtherQuerierTimeout())
	r.expiry = now.Add(min(r.timers.OtherQuerierTimeout(), patience))
	return r
}

// doubt ends this rival's timer within timeout of its last query. It is called when a
// higher router goes on querying, which suggests that this one is a stray. A rival that
// has been heard for longer than timeout is left alone.
func (r *rival) doubt(timeout time.Duration) {
	if r.lastHeard.Sub(r.firstHeard) < timeout {
		r.expiry = min(r.expiry, r.lastHeard.Add(timeout))
	}
}
