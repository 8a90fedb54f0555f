package frr

import (
	"slices"
	"time"

	"go.uber.org/zap"
)

// lagTime is how long changes may be pending before the log calls the feed out of sync.
const lagTime = 2 * time.Second

// reporter logs how the status changes, and is silent about ordinary joins and leaves.
type reporter struct {
	log        *zap.Logger
	last       Status
	saidInSync bool
	inSyncAt   time.Time
}

func (r *reporter) report(now time.Time, status Status) {
	for _, problem := range status.Problems {
		if !slices.Contains(r.last.Problems, problem) {
			r.log.Warn(problem)
		}
	}
	for _, row := range status.Interfaces {
		known := slices.ContainsFunc(r.last.Interfaces, func(old InterfaceStatus) bool {
			return old.Name == row.Name && old.Operative == row.Operative && old.DR == row.DR
		})
		if !known && status.Pim6dConnected {
			r.log.Info("PIM interface", zap.String("interface", row.Name), zap.Bool("operative", row.Operative), zap.Bool("dr", row.DR))
		}
	}
	if status.Forgotten > 0 && r.last.Forgotten == 0 {
		r.log.Warn(`the oldest withdrawn lines are being forgotten: if FRR's saved config has lines of the feed, "write memory" again`)
	}

	say := func(level func(string, ...zap.Field), message string) {
		level(message, zap.Int("memberships", status.Memberships), zap.Int("installed", status.Installed),
			zap.Int("pending", status.Pending), zap.Int("failed", status.Failed))
	}
	switch {
	case status.InSync && !r.saidInSync:
		say(r.log.Info, "in sync")
		r.saidInSync = true
	case !status.InSync && r.saidInSync && (len(status.Problems) > 0 || now.Sub(r.inSyncAt) > lagTime):
		say(r.log.Warn, "out of sync")
		r.saidInSync = false
	case status.Counts != r.last.Counts:
		say(r.log.Debug, "progress")
	}
	if status.InSync {
		r.inSyncAt = now
	}
	r.last = status
}
