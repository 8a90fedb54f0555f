package staticgroup

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/mld-agent/mld-agent/integrations/frr"
	"github.com/mld-agent/mld-agent/integrations/frr/pim6d"
)

// SucceededBy returns another method that also clears away the lines of earlier feeds, so that a
// change of --method leaves none behind.
func SucceededBy(openSuccessor frr.OpenMethod) frr.OpenMethod {
	return func(client *pim6d.Client, stateDir string) (frr.Method, error) {
		successor, err := openSuccessor(client, stateDir)
		if err != nil {
			return nil, err
		}
		if _, err := os.Stat(filepath.Join(stateDir, StateFile)); errors.Is(err, fs.ErrNotExist) {
			return successor, nil
		}
		retired, err := open(client, stateDir)
		if err != nil {
			return nil, errors.Join(err, successor.Close())
		}
		return succession{successor, retired}, nil
	}
}

type succession struct {
	successor frr.Method
	retired   *method
}

func (s succession) Close() error { return errors.Join(s.successor.Close(), s.retired.Close()) }

func (s succession) Inherited() map[string][]pim6d.Channel {
	inherited := s.retired.Inherited()
	for name, channels := range s.successor.Inherited() {
		inherited[name] = append(inherited[name], channels...)
	}
	return inherited
}

func (s succession) Sync(now time.Time, want frr.Link) (frr.Progress, error) {
	want.Retiring = s.retired.ledger.Held(want.Name)
	progress, err := s.successor.Sync(now, want)
	if err != nil || !s.retired.ledger.Knows(want.Name) {
		return progress, err
	}
	// A line stays until the successor has taken its channel over, or nobody wants it.
	rest := want
	rest.Wanted = map[pim6d.Channel]frr.Demand{}
	for c := range s.retired.ledger.Held(want.Name) {
		if demand := want.Wanted[c]; demand == frr.Inherited || demand == frr.Listened && progress.Pending+progress.Failed > 0 {
			rest.Wanted[c] = frr.Inherited
		}
	}
	cleanup, err := s.retired.Sync(now, rest)
	progress.Pending += cleanup.Pending + len(rest.Wanted)
	progress.Deferred += cleanup.Deferred
	progress.More = progress.More || cleanup.More
	progress.Remembers = progress.Remembers || cleanup.Remembers
	return progress, err
}
