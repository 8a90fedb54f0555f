package server

import (
	"net/netip"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/internal/engine/hub"
)

// This file writes membership events in protobuf's wire format. Building their messages first
// would cost four allocations for each event and subscriber. A test compares it with the generated code.

// The field numbers, from watch.proto.
const (
	responseEvents  protowire.Number = 4
	eventMembership protowire.Number = 1

	membershipOp        protowire.Number = 1
	membershipInterface protowire.Number = 2
	membershipGroup     protowire.Number = 3
	membershipSource    protowire.Number = 4
	membershipExcluded  protowire.Number = 5
	membershipReason    protowire.Number = 6
	membershipHost      protowire.Number = 7
)

// appendEvents writes the events field of a WatchResponse.
func appendEvents(b []byte, events []hub.Event) ([]byte, error) {
	var scratch [192]byte
	for _, event := range events {
		b = protowire.AppendTag(b, responseEvents, protowire.BytesType)
		if event.Status != nil {
			encoded, err := proto.Marshal(&mldv1.Event{Event: &mldv1.Event_InterfaceStatus{InterfaceStatus: statusProto(*event.Status)}})
			if err != nil {
				return nil, err
			}
			b = protowire.AppendBytes(b, encoded)
			continue
		}
		membership := appendMembership(scratch[:0], event)
		b = protowire.AppendVarint(b, uint64(protowire.SizeTag(eventMembership)+protowire.SizeBytes(len(membership))))
		b = protowire.AppendBytes(protowire.AppendTag(b, eventMembership, protowire.BytesType), membership)
	}
	return b, nil
}

func appendMembership(b []byte, event hub.Event) []byte {
	b = appendNumber(b, membershipOp, uint64(ops[event.Change.Op]))
	b = protowire.AppendString(protowire.AppendTag(b, membershipInterface, protowire.BytesType), interfaceText(event.Interface))
	b = appendAddress(b, membershipGroup, event.Change.Group)
	b = appendAddress(b, membershipSource, event.Change.Source)
	b = appendNumber(b, membershipExcluded, protowire.EncodeBool(event.Change.Excluded))
	b = appendNumber(b, membershipReason, uint64(reasons[event.Change.Reason]))
	return appendAddress(b, membershipHost, event.Change.Host.Addr())
}

func appendNumber(b []byte, field protowire.Number, value uint64) []byte {
	if value == 0 {
		return b
	}
	return protowire.AppendVarint(protowire.AppendTag(b, field, protowire.VarintType), value)
}

func appendAddress(b []byte, field protowire.Number, address netip.Addr) []byte {
	if !address.IsValid() {
		return b
	}
	var text [48]byte
	return protowire.AppendBytes(protowire.AppendTag(b, field, protowire.BytesType), address.AppendTo(text[:0]))
}
