package probe

import (
	"encoding/binary"
	"net/netip"
	"os"
	"slices"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/mld-agent/mld-agent/internal/mld"
)

// The layout of the IPv6 header.
const (
	lengthOffset     = 4
	nextHeaderOffset = 6
	hopLimitOffset   = 7
	sourceOffset     = 8
	groupOffset      = 24
	headerSize       = 40
)

var reject = bpf.RetConstant{Val: 0}

// streamFilter passes the IPv6 header of a group's packets. The source may be zero, for any.
func streamFilter(group, source netip.Addr, muted []netip.Addr) []bpf.Instruction {
	program := slices.Concat([]bpf.Instruction{
		bpf.LoadExtension{Num: bpf.ExtProto},
		bpf.JumpIf{Val: unix.ETH_P_IPV6, SkipTrue: 1},
		reject,
	}, require(groupOffset, group), rejectMLD)
	if source.IsValid() {
		program = append(program, require(sourceOffset, source)...)
	}
	for _, address := range muted {
		program = append(append(program, skipOneUnless(sourceOffset, address)...), reject)
	}
	return append(program, bpf.RetConstant{Val: headerSize})
}

// rejectMLD is needed because MLDv1 reports and specific queries are sent to the group itself.
var rejectMLD = []bpf.Instruction{
	bpf.LoadConstant{Dst: bpf.RegX, Val: 0},
	bpf.LoadAbsolute{Off: nextHeaderOffset, Size: 1},
	bpf.JumpIf{Val: unix.IPPROTO_HOPOPTS, SkipFalse: 5},
	bpf.LoadAbsolute{Off: headerSize + 1, Size: 1},
	bpf.ALUOpConstant{Op: bpf.ALUOpAdd, Val: 1},
	bpf.ALUOpConstant{Op: bpf.ALUOpMul, Val: 8},
	bpf.TAX{},
	bpf.LoadAbsolute{Off: headerSize, Size: 1},
	// A now holds the type of the header after any Hop-by-Hop one, and X the size of the latter.
	bpf.JumpIf{Val: unix.IPPROTO_ICMPV6, SkipFalse: 4},
	bpf.LoadIndirect{Off: headerSize, Size: 1},
	bpf.JumpIf{Cond: bpf.JumpLessThan, Val: mld.ICMPQuery, SkipTrue: 2},
	bpf.JumpIf{Cond: bpf.JumpGreaterThan, Val: mld.ICMPDone, SkipTrue: 1},
	reject,
}

// require rejects a packet that lacks the address at the offset.
func require(offset uint32, address netip.Addr) []bpf.Instruction {
	return append(skipOneUnless(offset, address), bpf.Jump{Skip: 1}, reject)
}

// skipOneUnless skips the instruction after it, unless the address is at the offset.
func skipOneUnless(offset uint32, address netip.Addr) (program []bpf.Instruction) {
	const words = 4
	octets := address.As16()
	for word := range uint32(words) {
		program = append(program,
			bpf.LoadAbsolute{Off: offset + 4*word, Size: 4},
			bpf.JumpIf{Val: binary.BigEndian.Uint32(octets[4*word:]), SkipFalse: uint8(2*(words-word) - 1)},
		)
	}
	return program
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
	return os.NewSyscallError("SO_ATTACH_FILTER", unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER,
		&unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}))
}
