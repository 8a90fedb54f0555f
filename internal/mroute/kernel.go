package mroute

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"
)

// DefaultTable is the table that the kernel uses where no rule or VRF names another.
const DefaultTable = unix.RT_TABLE_MAIN

// The reasons for which Open fails that an operator can mend.
var (
	ErrUnsupported = errors.New("this kernel has no IPv6 multicast routing (MRT6): " +
		"boot Linux 5.1 or later built with CONFIG_IPV6_MROUTE, or run with --forwarding off")
	ErrTaken = errors.New("another program, such as pim6d or a second mld-agent, owns IPv6 multicast routing (MRT6): " +
		"stop it, or run beside it with --forwarding off")
	ErrNotPermitted = errors.New("not permitted to control IPv6 multicast routing (MRT6): " +
		"run as root, or grant CAP_NET_RAW and CAP_NET_ADMIN")
)

// Kernel holds the socket that controls one of the kernel's IPv6 multicast
// routing tables, and the sockets through which unicast routes are read.
type Kernel struct {
	number  uint32 // of the table
	cache   *mrt6Socket
	unicast *fib
	found   *contents // by Adopt, for NewTable
}

// Open takes over a table of the calling thread's network namespace, and clears
// whatever earlier programs left in it.
func Open(table uint32) (*Kernel, error) {
	cache, err := openMRT6(table)
	if err != nil {
		return nil, withCure(err)
	}
	unicast, err := openFIB()
	if err != nil {
		return nil, errors.Join(err, cache.close())
	}
	return &Kernel{number: table, cache: cache, unicast: unicast}, nil
}

// Adopt goes on with a table as it is. It takes over tableFD, a duplicate of an
// earlier Kernel's UpcallFD, and closes it if it fails.
func Adopt(table uint32, tableFD int) (*Kernel, error) {
	k := &Kernel{number: table, cache: &mrt6Socket{fd: tableFD}}
	var err error
	k.found, err = k.cache.read(table)
	if err = errors.Join(err, k.cache.reportStrays(1)); err == nil {
		k.unicast, err = openFIB()
	}
	if err != nil {
		return nil, errors.Join(err, closeFD(&k.cache.fd))
	}
	return k, nil
}

// Release empties and gives up the table of tableFD, a duplicate of a Kernel's
// UpcallFD, and closes tableFD.
func Release(tableFD int) error { return (&mrt6Socket{fd: tableFD}).close() }

func withCure(err error) error {
	var errno unix.Errno
	if !errors.As(err, &errno) {
		return err
	}
	switch errno {
	case unix.ENOPROTOOPT, unix.EOPNOTSUPP, unix.EAFNOSUPPORT:
		return fmt.Errorf("%w (%w)", ErrUnsupported, err)
	case unix.EADDRINUSE:
		return fmt.Errorf("%w (%w)", ErrTaken, err)
	case unix.EPERM, unix.EACCES:
		return fmt.Errorf("%w (%w)", ErrNotPermitted, err)
	default:
		return err
	}
}

// UpcallFD returns a non-blocking descriptor that is readable while
// Table.ReadUpcalls has work. It owns the table, which lasts as long as any duplicate.
func (k *Kernel) UpcallFD() int { return k.cache.fd }

// NoticeFD returns a non-blocking descriptor that is readable while
// Table.ReadNotices has work.
func (k *Kernel) NoticeFD() int { return k.unicast.notices }

// Close removes every entry and interface from the kernel's table and gives it
// up. A second call does nothing.
func (k *Kernel) Close() error {
	return errors.Join(k.cache.close(), k.unicast.close())
}

// Detach is Close for a table that is to go on under a duplicate of UpcallFD.
func (k *Kernel) Detach() error {
	return errors.Join(closeFD(&k.cache.fd), k.unicast.close())
}

// closeFD also forgets the descriptor, whose number may soon be someone else's.
func closeFD(fd *int) error {
	if *fd < 0 {
		return nil
	}
	err := unix.Close(*fd)
	*fd = -1
	return err
}
