// Package discard names the reasons for which a packet is dropped, or a record
// within one is ignored. The names are public: they appear in the API and logs.
package discard

// Reason says why input was not acted on.
type Reason uint8

// None means that the input was accepted. The rest are explained in reasons.
const (
	None Reason = iota

	// Whole packets.
	NotMLD
	Truncated
	BadHeader
	Fragmented
	BadChecksum
	UnspecifiedSource
	SourceNotLinkLocal
	BadHopLimit
	NoRouterAlert
	BadQueryLength
	BadGroup
	WrongVersion

	// Single records. An MLDv1 Report or Done counts as one record.
	UnknownRecordType
	NotMulticast
	UnreportableGroup
	BadSource
	AnySourceInSSMRange
	GroupLimit
	SourceLimit
	ListenerLimit
	RateLimit
	V1Ignored
	Policy
	ScopeBoundary
	HostLimit
	MemoryLimit
	Displaced
	QueryBacklog

	// Count is the length of an array indexed by Reason.
	Count
)

var reasons = [Count]struct{ name, explanation string }{
	None:                {"none", "accepted"},
	NotMLD:              {"not_mld", "not an MLD message, nor a Multicast Router Solicitation sent to ff02::2"},
	Truncated:           {"truncated", "shorter than its length fields say"},
	BadHeader:           {"bad_header", "malformed or unacceptable IPv6 extension header"},
	Fragmented:          {"fragmented", "MLD messages are not reassembled"},
	BadChecksum:         {"bad_checksum", "wrong ICMPv6 checksum"},
	UnspecifiedSource:   {"unspecified_source", "sent from :: by a node that has no address yet"},
	SourceNotLinkLocal:  {"source_not_link_local", "the source address is not link-local"},
	BadHopLimit:         {"bad_hop_limit", "the hop limit is not 1"},
	NoRouterAlert:       {"no_router_alert", "the Router Alert option for MLD is missing"},
	BadQueryLength:      {"bad_query_length", "a query of 25 to 27 octets is neither MLDv1 nor MLDv2"},
	BadGroup:            {"bad_group", "the multicast address field holds no multicast address"},
	WrongVersion:        {"wrong_version", "an MLDv2 report on an interface set to version 1"},
	UnknownRecordType:   {"unknown_record_type", "unknown record type"},
	NotMulticast:        {"not_multicast", "the record's address is not multicast"},
	UnreportableGroup:   {"unreportable_group", "ff02::1 and groups of scope 0 or 1 are never reported"},
	BadSource:           {"bad_source", "a listed source is not a unicast address"},
	AnySourceInSSMRange: {"any_source_in_ssm_range", "a group in the SSM range must be joined with its sources"},
	GroupLimit:          {"group_limit", "the interface holds as many groups as it may"},
	SourceLimit:         {"source_limit", "the group holds as many sources as it may"},
	ListenerLimit:       {"listener_limit", "applied, but its sender is not tracked: the interface tracks as many listeners as it may"},
	RateLimit:           {"rate_limit", "over the packet rate, at which only refreshes are applied"},
	V1Ignored:           {"v1_ignored", "the interface ignores MLDv1 listeners"},
	Policy:              {"policy", "the allow and deny lists forbid the group or a source"},
	ScopeBoundary:       {"scope_boundary", "the interface is a boundary for the group's scope"},
	HostLimit:           {"host_limit", "the host holds as many groups as it may"},
	MemoryLimit:         {"memory_limit", "the agent holds as much state as it may"},
	Displaced:           {"displaced", "an earlier join has given way to a lighter user's, since a limit is reached"},
	QueryBacklog:        {"query_backlog", "applied, but its check waits behind over a second's worth of the same host's leaves"},
}

// String returns the reason's fixed name.
func (r Reason) String() string { return reasons[r].name }

// Explanation describes the reason to a person.
func (r Reason) Explanation() string { return reasons[r].explanation }

// IsRecord reports whether the reason concerns one record, not a whole packet.
func (r Reason) IsRecord() bool { return r >= UnknownRecordType }
