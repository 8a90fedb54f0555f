package links

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func TestALinkRegainsItsNameFromAStaleNotice(t *testing.T) {
	var got []string
	w := NewWatcher(func(u Update) error {
		got = append(got, fmt.Sprintf("%d %s %t", u.Index, u.Name, u.Gone))
		return nil
	})
	w.devices = devices{}
	// A dump, and then the notices of the renames that preceded it.
	for _, notice := range []Link{{Index: 5, Name: "lan0"}, {Index: 3, Name: "lan0"}, {Index: 3, Name: "old"}, {Index: 5, Name: "lan0"}} {
		w.devices[notice.Index] = &device{name: notice.Name}
		if err := w.publishChange(notice.Index); err != nil {
			t.Fatal(err)
		}
	}
	if want := []string{"5 lan0 false", "5 lan0 true", "3 lan0 false", "3 old false", "5 lan0 false"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestAddressProblems(t *testing.T) {
	for flags, want := range map[uint8]string{
		unix.IFA_F_PERMANENT: "", unix.IFA_F_TENTATIVE: "tentative", unix.IFA_F_TENTATIVE | unix.IFA_F_DADFAILED: "duplicate",
	} {
		link := (devices{1: &device{addresses: map[netip.Addr]uint8{netip.MustParseAddr("fe80::1"): flags}}}).link(1)
		if !strings.Contains(link.AddressProblem, want) || (len(link.Addresses) == 1) != (want == "") {
			t.Errorf("flags %#x give %+v", flags, link)
		}
	}
}
