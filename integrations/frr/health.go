package frr

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"
)

// stuckTime is well beyond the time that pim6d may take over one reply.
const stuckTime = 2 * time.Minute

// Started is closed once Run has taken its state directory. The agent and pim6d may still be away.
func (f *Feed) Started() <-chan struct{} { return f.started }

// Live fails if the feed's loop is stuck. An absent agent or pim6d does not make it fail.
func (f *Feed) Live(context.Context) error {
	if p := f.published.Load(); p != nil && time.Since(p.at) > stuckTime {
		return fmt.Errorf("the feed has not taken a turn for %v", time.Since(p.at).Round(time.Second))
	}
	return nil
}

// Ready fails unless a join would reach pim6d. Unlike Status.InSync, it holds while changes are on their way.
func (f *Feed) Ready(context.Context) error {
	switch status := f.Status(); {
	case len(status.Problems) > 0:
		return errors.New(strings.Join(status.Problems, "\n"))
	case !status.AgentConnected || !status.Pim6dConnected:
		return errors.New("the feed has yet to hear from both the agent and pim6d")
	default:
		return nil
	}
}
