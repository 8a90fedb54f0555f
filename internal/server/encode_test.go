package server

import (
	"bytes"
	"net/netip"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/internal/engine/hub"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
)

func TestEventsAreEncodedAsTheGeneratedCodeDoes(t *testing.T) {
	const group, source = "ff3e:1111:2222:3333:4444:5555:6666:7777", "2001:db8:2222:3333:4444:5555:6666:7777"
	status := notify.Status{Name: "lan0", State: notify.Up}
	got, err := appendEvents(nil, []hub.Event{
		{Interface: "lan0", Change: &notify.Change{Group: netip.MustParseAddr("ff1e::1")}},
		{Interface: "lan0", Status: &status},
		{Interface: strings.Repeat("\xffx", 20), Change: &notify.Change{ // long enough for a length of two octets
			Group: netip.MustParseAddr(group), Source: netip.MustParseAddr(source), Excluded: true, Op: notify.Remove, Reason: notify.Cleared,
			Host: netip.MustParseAddr("fe80::100").As16(),
		}},
	})
	whole := &mldv1.MembershipEvent{
		Op: mldv1.MembershipEvent_OP_REMOVE, Interface: strings.Repeat("\uFFFDx", 20), Group: group, Source: source,
		Excluded: true, Reason: mldv1.MembershipEvent_REASON_CLEARED, Host: "fe80::100",
	}
	want, wantErr := proto.Marshal(&mldv1.WatchResponse{Events: []*mldv1.Event{
		{Event: &mldv1.Event_Membership{Membership: &mldv1.MembershipEvent{Op: mldv1.MembershipEvent_OP_ADD, Interface: "lan0", Group: "ff1e::1"}}},
		{Event: &mldv1.Event_InterfaceStatus{InterfaceStatus: statusProto(status)}},
		{Event: &mldv1.Event_Membership{Membership: whole}},
	}})
	if err != nil || wantErr != nil || !bytes.Equal(got, want) {
		t.Errorf("got  %x, %v\nwant %x, %v", got, err, want, wantErr)
	}
	fields := whole.ProtoReflect().Descriptor().Fields()
	for n := range fields.Len() {
		if !whole.ProtoReflect().Has(fields.Get(n)) {
			t.Errorf("the field %s is new: encode it, and set it here", fields.Get(n).Name())
		}
	}
}
