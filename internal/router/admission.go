package router

import (
	"net/netip"
	"slices"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/membership"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/discard"
	"github.com/mld-agent/mld-agent/internal/mld/filter"
	"github.com/mld-agent/mld-agent/internal/selector"
)

// A heardRecord is one record, or an MLDv1 message in its MLDv2 form (RFC 3810 §8.3.2).
type heardRecord struct {
	mld.Record
	from    netip.Addr
	version mld.Version
}

// hearReport applies a packet's records until it has done so much work, and returns how
// many. With refreshOnly it applies only what keeps present state alive.
func (r *Router) hearReport(now deadline.Time, table *membership.Table, packet *mld.Packet, refreshOnly bool, work int) int {
	switch packet.Type {
	case mld.ReportV1:
		r.apply(now, table, &heardRecord{mld.Record{Type: mld.IsExclude, Group: packet.Group}, packet.Source, mld.V1}, refreshOnly)
	case mld.Done:
		r.apply(now, table, &heardRecord{mld.Record{Type: mld.ToInclude, Group: packet.Group}, packet.Source, mld.V1}, refreshOnly)
	default:
		start := r.out.Work + len(r.out.Changes)
		for n, record := range packet.Records {
			r.apply(now, table, &heardRecord{record, packet.Source, mld.V2}, refreshOnly)
			if r.out.Work+len(r.out.Changes)-start >= work {
				return n + 1
			}
		}
	}
	return len(packet.Records)
}

func (r *Router) apply(now deadline.Time, table *membership.Table, heard *heardRecord, refreshOnly bool) {
	reason := heard.Check()
	if reason == discard.None && heard.version == mld.V1 && r.config.IgnoreV1 {
		reason = discard.V1Ignored
	}
	mapped := false
	if reason == discard.None {
		mapped = r.mapToSources(heard)
		reason = r.admit(heard, mapped)
	}
	if reason == discard.None && refreshOnly {
		reason = admitExcess(now, table, heard)
	}
	switch {
	case reason != discard.None:
	case heard.version == mld.V2 || mapped:
		reason = table.ApplyRecord(now, heard.from, heard.Record, heard.version)
	case heard.Type == mld.IsExclude:
		reason = table.ReportV1(now, heard.from, heard.Group)
	default:
		table.Done(now, heard.from, heard.Group)
	}
	r.noteIgnored(reason, heard)
}

// mapToSources applies an SSM mapping, and reports whether there is one.
func (r *Router) mapToSources(heard *heardRecord) bool {
	sources := r.config.mappedSources(heard.Group)
	if len(sources) == 0 {
		return false
	}
	if heard.Type.IsExclude() {
		if len(heard.Sources) > 0 {
			sources = sources.Minus(filter.NewSet(heard.Sources...))
		}
		heard.Type, heard.Sources = mld.IsInclude, sources
	}
	return true
}

// admit says why a record must be ignored, or cuts it down to what is permitted.
func (r *Router) admit(heard *heardRecord, mapped bool) discard.Reason {
	anySource := heard.Type.IsExclude() || heard.version == mld.V1 && !mapped
	switch {
	case anySource && r.inSSMRange(heard.Group):
		return discard.AnySourceInSSMRange // RFC 4604 §3.1
	case heard.Type.IsExclude() && !r.config.Policy.Permits(netip.Addr{}, heard.Group):
		return r.refusalOf(heard.Group)
	case heard.Type.IsExclude() || heard.Type == mld.Block:
		return discard.None
	}
	// The rest of the record stands: a TO_IN is also a leave.
	denied := func(source netip.Addr) bool { return !r.config.Policy.Permits(source, heard.Group) }
	if slices.ContainsFunc(heard.Sources, denied) {
		heard.Sources = slices.DeleteFunc(slices.Clone(heard.Sources), denied)
		r.noteIgnored(r.refusalOf(heard.Group), heard)
	}
	return discard.None
}

// admitExcess is for a record over the packet rate. It refuses one that would
// join or leave, but still restarts the timers of the sources that the table has.
func admitExcess(now deadline.Time, table *membership.Table, heard *heardRecord) discard.Reason {
	part, whole := table.RefreshingPart(heard.Record)
	if whole {
		return discard.None
	}
	table.NoteRefusal(now)
	if len(part.Sources) > 0 {
		table.ApplyRecord(now, heard.from, part, heard.version)
	}
	return discard.RateLimit
}

func (r *Router) refusalOf(group netip.Addr) discard.Reason {
	if r.config.Policy.Bounds(group) {
		return discard.ScopeBoundary
	}
	return discard.Policy
}

func (r *Router) noteIgnored(reason discard.Reason, heard *heardRecord) {
	if reason != discard.None {
		r.out.Ignored = append(r.out.Ignored, membership.Ignored{Reason: reason, From: heard.from, Group: heard.Group})
	}
}

// inSSMRange first looks at the group's flags. That rules out most groups without
// a walk over the range's prefixes, of which the default has sixteen.
func (r *Router) inSSMRange(group netip.Addr) bool {
	return r.ssmFlags[group.As16()[1]>>4] && r.config.SSMRange.Contains(group)
}

// flagsOf says for each value of a group's flags field whether the prefixes hold such groups.
func flagsOf(prefixes selector.Prefixes) (held [16]bool) {
	for flags := range byte(len(held)) {
		held[flags] = slices.ContainsFunc(prefixes, netip.PrefixFrom(netip.AddrFrom16([16]byte{0xff, flags << 4}), 12).Overlaps)
	}
	return held
}
