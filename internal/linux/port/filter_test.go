package port

import (
	"bytes"
	"slices"
	"testing"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

// The filter runs here in the kernel, on a socket pair, which has no interface.
// Its checks of the frame are therefore left out.
func TestFilterFindsMLDBehindExtensionHeaders(t *testing.T) {
	program := append(rejectAllButMLD(), bpf.RetConstant{Val: maxPacketSize})
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _, _ = unix.Close(pair[0]), unix.Close(pair[1]) }()
	if err := attachFilter(pair[1], program); err != nil {
		t.Fatal(err)
	}
	const hop, fragment, options, icmp, udp = 0, 44, 60, 58, 17
	header := func(start ...byte) []byte { return append(start, make([]byte, 8*(1+int(start[1]))-len(start))...) }
	for name, test := range map[string]struct {
		first   byte
		headers []byte
		kind    byte
		pass    bool
	}{
		"query":          {hop, header(icmp, 0), 130, true},
		"bare report":    {icmp, nil, 131, true},
		"long header":    {hop, header(icmp, 3), 132, true},
		"four headers":   {hop, slices.Concat(header(options, 0), header(options, 1), header(options, 0), header(icmp, 0)), 143, true},
		"first fragment": {fragment, header(icmp, 0, 0, 1), 143, true},
		"later fragment": {fragment, header(icmp, 0, 0, 8), 143, false},
		"solicitation":   {icmp, nil, 135, false},
		"UDP":            {udp, nil, 130, false},
		"UDP and option": {hop, header(udp, 0), 130, false},
	} {
		packet := slices.Concat(make([]byte, 40), test.headers, []byte{test.kind, 0, 0, 0})
		packet[6] = test.first
		if _, err := unix.Write(pair[0], packet); err != nil {
			t.Fatal(err)
		}
		b := newBatch(batchSize)
		if passed := b.read(pair[1]) == 1 && bytes.Equal(b.packet(0).Data, packet); passed != test.pass {
			t.Errorf("%s: passed is %t", name, passed)
		}
	}
}
