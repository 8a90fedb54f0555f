package load

import (
	"net/netip"
	"testing"

	"github.com/mld-agent/mld-agent/internal/mld"
)

func TestReportsHoldEveryEntryAndFitTheLink(t *testing.T) {
	for name, test := range map[string]struct {
		Listeners
		packets, hosts int
	}{
		"full reports":  {Listeners{Groups: 145}, 3, 1},
		"64 a report":   {Listeners{Groups: 10000, PerReport: 64}, 157, 1},
		"MLDv1":         {Listeners{Groups: 30, Hosts: 20, V1: true}, 30, 20},
		"1,000 sources": {Listeners{Groups: 2, Sources: 1000}, 24, 1},
	} {
		packets, err := test.Reports()
		if err != nil {
			t.Fatal(err)
		}
		var parser mld.Parser
		entries, hosts := map[[2]netip.Addr]bool{}, map[netip.Addr]bool{}
		for _, data := range packets {
			packet, fault := parser.Parse(data, mld.Checks{Version: mld.V2})
			if fault != 0 || len(data) > frameSize {
				t.Fatalf("%s: a packet of %d octets is %v", name, len(data), fault)
			}
			hosts[packet.Source] = true
			if test.V1 {
				entries[[2]netip.Addr{packet.Group}] = true
			}
			for _, record := range packet.Records {
				if len(record.Sources) == 0 {
					entries[[2]netip.Addr{record.Group}] = true
				}
				for _, source := range record.Sources {
					entries[[2]netip.Addr{record.Group, source}] = true
				}
			}
		}
		if len(packets) != test.packets || len(hosts) != test.hosts || len(entries) != test.Groups*max(test.Sources, 1) {
			t.Errorf("%s: %d packets from %d hosts hold %d entries", name, len(packets), len(hosts), len(entries))
		}
	}
}
