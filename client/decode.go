package client

import (
	"errors"
	"fmt"
	"net/netip"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
)

// decodeEvents converts events to plain types, skipping those that only a newer client knows.
func decodeEvents(events []*mldv1.Event) ([]Event, error) {
	decoded := make([]Event, 0, len(events))
	for _, wire := range events {
		var (
			event Event
			err   error
		)
		switch m := wire.GetMembership(); {
		case m.GetOp() == mldv1.MembershipEvent_OP_ADD:
			event.Kind = Added
			event.Membership, err = decodeMembership(m)
		case m.GetOp() == mldv1.MembershipEvent_OP_REMOVE:
			event.Kind, event.Reason = Removed, Reason(m.GetReason())
			event.Membership, err = decodeMembership(m)
		case wire.GetInterfaceStatus() != nil:
			event.Kind = InterfaceChanged
			event.Status, err = decodeStatus(wire.GetInterfaceStatus())
		default:
			continue
		}
		if err == nil {
			event.Host, err = decodeAddress(wire.GetMembership().GetHost())
		}
		if err != nil {
			return nil, err
		}
		decoded = append(decoded, event)
	}
	return decoded, nil
}

func decodeMembership(m *mldv1.MembershipEvent) (Membership, error) {
	group, groupErr := decodeAddress(m.GetGroup())
	source, sourceErr := decodeAddress(m.GetSource())
	switch err := errors.Join(groupErr, sourceErr); {
	case err != nil:
		return Membership{}, err
	case m.GetInterface() == "":
		return Membership{}, errors.New("a membership names no interface")
	case !group.IsMulticast():
		return Membership{}, fmt.Errorf("group %q is not a multicast address", m.GetGroup())
	case m.GetExcluded() && !source.IsValid():
		return Membership{}, fmt.Errorf("an exclusion in %s names no source", group)
	}
	return Membership{Interface: m.GetInterface(), Group: group, Source: source, Excluded: m.GetExcluded()}, nil
}

func decodeStatus(s *mldv1.InterfaceStatus) (*InterfaceStatus, error) {
	if s.GetName() == "" {
		return nil, errors.New("a status names no interface")
	}
	address, addressErr := decodeAddress(s.GetAddress())
	querier, querierErr := decodeAddress(s.GetQuerier())
	return &InterfaceStatus{
		Name:      s.GetName(),
		Index:     int(s.GetIndex()),
		State:     State(s.GetState()),
		Detail:    s.GetDetail(),
		Address:   address,
		Querier:   querier,
		IsQuerier: s.GetIsQuerier(),
		Learning:  s.GetLearning(),
		Version:   int(s.GetVersion()),
		Upstream:  s.GetUpstream(),
	}, errors.Join(addressErr, querierErr)
}

// decodeAddress gives the zero Addr for empty text. It refuses zones, which
// would let free text through to whatever prints the address.
func decodeAddress(text string) (netip.Addr, error) {
	if text == "" {
		return netip.Addr{}, nil
	}
	addr, err := netip.ParseAddr(text)
	if err != nil || !addr.Is6() || addr.Zone() != "" {
		return netip.Addr{}, fmt.Errorf("%q is not a plain IPv6 address", text)
	}
	return addr, nil
}
