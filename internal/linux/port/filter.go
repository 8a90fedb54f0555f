package port

import (
	"slices"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/mld-agent/mld-agent/internal/mld"
)

// maxExtensionHeaders is how many headers the filter looks behind. Real MLD has one.
const maxExtensionHeaders = 4

var reject = bpf.RetConstant{Val: 0}

// mldFilter returns a socket filter that passes only the MLD that arrives on its interface.
// It runs for every packet, so other protocols leave it first.
func mldFilter() []bpf.Instruction {
	const vlanIDMask = 0x0fff
	return slices.Concat([]bpf.Instruction{
		bpf.LoadExtension{Num: bpf.ExtProto},
		bpf.JumpIf{Val: unix.ETH_P_IPV6, SkipTrue: 1},
		reject,
	}, rejectAllButMLD(), []bpf.Instruction{
		// A socket on a parent device also sees the frames of its VLANs.
		bpf.LoadExtension{Num: bpf.ExtVLANTagPresent},
		bpf.JumpIf{Val: 0, SkipTrue: 3},
		bpf.LoadExtension{Num: bpf.ExtVLANTag},
		bpf.JumpIf{Cond: bpf.JumpBitsSet, Val: vlanIDMask, SkipFalse: 1},
		reject,

		bpf.LoadExtension{Num: bpf.ExtType},
		bpf.JumpIf{Cond: bpf.JumpLessThan, Val: unix.PACKET_OTHERHOST, SkipTrue: 1}, // nor PACKET_OUTGOING
		reject,
		bpf.RetConstant{Val: maxPacketSize},
	})
}

// rejectAllButMLD reads an IPv6 packet.
func rejectAllButMLD() []bpf.Instruction {
	const nextHeaderOffset, ipv6HeaderSize = 6, 40
	// A holds the type of the header at hand, and X its offset.
	program := []bpf.Instruction{
		bpf.LoadAbsolute{Off: nextHeaderOffset, Size: 1},
		bpf.LoadConstant{Dst: bpf.RegX, Val: ipv6HeaderSize},
	}
	for left := maxExtensionHeaders; left > 0; left-- { // classic BPF has no loops
		toICMP := left*(1+len(skipExtensionHeader)) - 1
		program = append(program, bpf.JumpIf{Val: unix.IPPROTO_ICMPV6, SkipTrue: uint8(toICMP)})
		program = append(program, skipExtensionHeader...)
	}
	return append(program,
		bpf.JumpIf{Val: unix.IPPROTO_ICMPV6, SkipTrue: 1},
		reject,

		bpf.LoadIndirect{Off: 0, Size: 1},
		bpf.JumpIf{Val: mld.ICMPReportV2, SkipTrue: 5},
		bpf.JumpIf{Val: mld.ICMPSolicitation, SkipTrue: 4},
		bpf.JumpIf{Val: mld.ICMPReportV1, SkipTrue: 3},
		bpf.JumpIf{Val: mld.ICMPQuery, SkipTrue: 2},
		bpf.JumpIf{Val: mld.ICMPDone, SkipTrue: 1},
		reject,
	)
}

var skipExtensionHeader = []bpf.Instruction{
	bpf.JumpIf{Val: unix.IPPROTO_HOPOPTS, SkipTrue: 6},
	bpf.JumpIf{Val: unix.IPPROTO_DSTOPTS, SkipTrue: 5},
	bpf.JumpIf{Val: unix.IPPROTO_FRAGMENT, SkipTrue: 1},
	reject,
	// Only a first fragment shows what it carries. Its length octet is zero,
	// which means 8 octets here too.
	bpf.LoadIndirect{Off: 2, Size: 2},
	bpf.JumpIf{Cond: bpf.JumpBitsSet, Val: 0xfff8, SkipFalse: 1},
	reject,

	bpf.LoadIndirect{Off: 0, Size: 1},
	bpf.StoreScratch{Src: bpf.RegA, N: 0},
	bpf.LoadIndirect{Off: 1, Size: 1},
	bpf.ALUOpConstant{Op: bpf.ALUOpAdd, Val: 1},
	bpf.ALUOpConstant{Op: bpf.ALUOpMul, Val: 8},
	bpf.ALUOpX{Op: bpf.ALUOpAdd},
	bpf.TAX{},
	bpf.LoadScratch{Dst: bpf.RegA, N: 0},
}

func attachFilter(fd int, program []bpf.Instruction) error {
	raw, err := bpf.Assemble(program)
	if err != nil {
		return err
	}
	filter := make([]unix.SockFilter, len(raw))
	for i, instruction := range raw {
		filter[i] = unix.SockFilter{Code: instruction.Op, Jt: instruction.Jt, Jf: instruction.Jf, K: instruction.K}
	}
	return unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER,
		&unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]})
}
