package top

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"runtime"
	"strings"
	"time"

	"golang.org/x/sys/unix"
	"golang.org/x/term"
)

const (
	// These switch to the alternate screen, hide the cursor and turn wrapping off, and back.
	// Without wrapping, a name in wide characters cannot push the other lines down.
	takeScreen    = "\x1b[?1049h\x1b[?25l\x1b[?7l"
	releaseScreen = "\x1b[?7h\x1b[?25h\x1b[?1049l"
	eraseLine     = "\x1b[%d;1H\x1b[2K"

	// The size of a terminal that does not tell, such as a serial console.
	defaultWidth, defaultHeight = 80, 24

	keyPollMilliseconds = 100
)

// terminal is taken by the first draw after its start or release.
type terminal struct {
	screen   *os.File
	keyboard int            // a descriptor, or -1
	signals  chan os.Signal // those that concern the terminal
	taken    bool
	saved    *term.State // the keyboard's modes, while they are changed
}

func newTerminal(screen, keyboard *os.File) *terminal {
	t := &terminal{screen: screen, keyboard: int(keyboard.Fd()), signals: make(chan os.Signal, 8)}
	// A signal to end is caught here too, so that a second one cannot leave the terminal raw.
	signal.Notify(t.signals, unix.SIGWINCH, unix.SIGTSTP, unix.SIGCONT, unix.SIGHUP, unix.SIGQUIT, unix.SIGINT, unix.SIGTERM)
	if !term.IsTerminal(t.keyboard) {
		t.keyboard = -1
	}
	return t
}

// inBackground reports whether the terminal is another job's. Using it then would stop this process.
func (t *terminal) inBackground() bool {
	group, err := unix.IoctlGetUint32(int(t.screen.Fd()), unix.TIOCGPGRP)
	return err == nil && int(group) != unix.Getpgrp()
}

func (t *terminal) draw(render func(width, height int) []string) (err error) {
	if t.inBackground() {
		return nil
	}
	var frame strings.Builder
	if !t.taken {
		if t.keyboard >= 0 {
			if t.saved, err = term.MakeRaw(t.keyboard); err != nil {
				return fmt.Errorf("set up the terminal: %w", err)
			}
		}
		t.taken = true
		frame.WriteString(takeScreen)
	}
	width, height, err := term.GetSize(int(t.screen.Fd()))
	if err != nil || width == 0 || height == 0 {
		width, height = defaultWidth, defaultHeight
	}
	lines := render(width, height)
	for row := range height {
		fmt.Fprintf(&frame, eraseLine, row+1)
		if row < len(lines) {
			frame.WriteString(lines[row])
		}
	}
	_, err = t.screen.WriteString(frame.String())
	return err
}

// release leaves the terminal as it was found.
func (t *terminal) release() error {
	if !t.taken {
		return nil
	}
	t.taken = false
	_, err := t.screen.WriteString(releaseScreen)
	if t.saved != nil && !t.inBackground() {
		err = errors.Join(err, term.Restore(t.keyboard, t.saved))
	}
	t.saved = nil
	return err
}

// suspendJob does what Ctrl-Z does outside raw mode: it sends SIGTSTP to the whole job,
// which may include sudo or a script. This process stops before it would draw again.
func (t *terminal) suspendJob() error {
	if !hasJobControl() {
		return nil
	}
	if err := t.release(); err != nil {
		return err
	}
	signal.Ignore(unix.SIGTSTP) // or else it would stop a second time when it resumes
	defer signal.Notify(t.signals, unix.SIGTSTP)
	return errors.Join(unix.Kill(0, unix.SIGTSTP), t.stop())
}

// stop returns when the process is continued. Go cannot give SIGTSTP its default action back.
func (t *terminal) stop() error {
	if !hasJobControl() {
		return nil
	}
	if err := t.release(); err != nil {
		return err
	}
	// A signal to this very thread takes effect before the call returns.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	return unix.Tgkill(unix.Getpid(), unix.Gettid(), unix.SIGSTOP)
}

// hasJobControl is false where no shell could continue a stopped process, as under "ssh -t".
func hasJobControl() bool {
	session, err := unix.Getsid(0)
	return err == nil && session != unix.Getpgrp()
}

// readKeys polls, because a blocked read would outlast ctx, and would stop the process in the background.
func (t *terminal) readKeys(ctx context.Context, keys chan<- byte) {
	for t.keyboard >= 0 && ctx.Err() == nil {
		waiting := []unix.PollFd{{Fd: int32(t.keyboard), Events: unix.POLLIN}}
		if n, _ := unix.Poll(waiting, keyPollMilliseconds); n <= 0 {
			continue
		}
		if t.inBackground() {
			time.Sleep(keyPollMilliseconds * time.Millisecond)
			continue
		}
		var key [1]byte
		switch n, err := unix.Read(t.keyboard, key[:]); {
		case errors.Is(err, unix.EINTR), errors.Is(err, unix.EAGAIN):
			continue
		case n <= 0: // The terminal has hung up.
			key[0] = keyQuit
		}
		select {
		case keys <- key[0]:
		case <-ctx.Done():
		}
	}
}
