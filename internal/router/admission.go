package router

import (
	"net/netip"
	"slices"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/discard"
	"github.com/mld-agent/mld-agent/internal/mld/filter"
	"github.com/mld-agent/mld-agent/internal/selector"
)

// A claim is one record, or an MLDv1 message in its MLDv2 form (RFC 3810 §8.3.2).
type claim struct {
	mld.Record
	from    netip.Addr
	version mld.Version
}

// hearReport applies each claim of a packet. With refreshOnly it applies only
// what keeps present state alive.
func (r *Router) hearReport(now deadline.Time, packet *mld.Packet, refreshOnly bool) {
	switch packet.Type {
	case mld.ReportV1:
		r.apply(now, &claim{mld.Record{Type: mld.IsExclude, Group: packet.Group}, packet.Source, mld.V1}, refreshOnly)
	case mld.Done:
		r.apply(now, &claim{mld.Record{Type: mld.ToInclude, Group: packet.Group}, packet.Source, mld.V1}, refreshOnly)
	default:
		for _, record := range packet.Records {
			r.apply(now, &claim{record, packet.Source, mld.V2}, refreshOnly)
		}
	}
}

func (r *Router) apply(now deadline.Time, c *claim, refreshOnly bool) {
	reason := c.Check()
	if reason == discard.None && c.version == mld.V1 && r.config.IgnoreV1 {
		reason = discard.V1Ignored
	}
	mapped := false
	if reason == discard.None {
		mapped = r.mapToSources(c)
		reason = r.admit(c, mapped)
	}
	if reason == discard.None && refreshOnly {
		reason = r.admitExcess(now, c)
	}
	switch {
	case reason != discard.None:
	case c.version == mld.V2 || mapped:
		reason = r.table.RecordOf(now, c.from, c.Record, c.version)
	case c.Type == mld.IsExclude:
		reason = r.table.ReportV1(now, c.from, c.Group)
	default:
		r.table.Done(now, c.from, c.Group)
	}
	r.note(reason, c)
}

// mapToSources applies an SSM mapping, and reports whether there is one.
func (r *Router) mapToSources(c *claim) bool {
	sources := r.config.mappedSources(c.Group)
	if len(sources) == 0 {
		return false
	}
	if c.Type.IsExclude() {
		if len(c.Sources) > 0 {
			sources = sources.Minus(filter.NewSet(c.Sources...))
		}
		c.Type, c.Sources = mld.IsInclude, sources
	}
	return true
}

// admit says why a claim must be ignored, or cuts it down to what is permitted.
func (r *Router) admit(c *claim, mapped bool) discard.Reason {
	anySource := c.Type.IsExclude() || c.version == mld.V1 && !mapped
	switch {
	case anySource && r.inSSMRange(c.Group):
		return discard.AnySourceInSSMRange // RFC 4604 §3.1
	case c.Type.IsExclude() && !r.config.Policy.Permits(netip.Addr{}, c.Group):
		return r.forbidden(c.Group)
	case c.Type.IsExclude() || c.Type == mld.Block:
		return discard.None
	}
	// The rest of the record stands: a TO_IN is also a leave.
	denied := func(source netip.Addr) bool { return !r.config.Policy.Permits(source, c.Group) }
	if slices.ContainsFunc(c.Sources, denied) {
		c.Sources = slices.DeleteFunc(slices.Clone(c.Sources), denied)
		r.note(r.forbidden(c.Group), c)
	}
	return discard.None
}

// admitExcess refuses a claim that is more than a refresh, but still keeps alive
// whatever it shares with the table.
func (r *Router) admitExcess(now deadline.Time, c *claim) discard.Reason {
	part, whole := r.table.Refresh(c.Record)
	if whole {
		return discard.None
	}
	r.table.NoteRefusal(now)
	if len(part.Sources) > 0 {
		r.table.RecordOf(now, c.from, part, c.version)
	}
	return discard.RateLimit
}

func (r *Router) forbidden(group netip.Addr) discard.Reason {
	if r.config.Policy.Bounds(group) {
		return discard.ScopeBoundary
	}
	return discard.Policy
}

func (r *Router) note(reason discard.Reason, c *claim) {
	if reason != discard.None {
		r.out.Ignored = append(r.out.Ignored, Ignored{Reason: reason, From: c.from, Group: c.Group})
	}
}

// inSSMRange spares most any-source records the walk over the range's sixteen prefixes.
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
