// Package pim6d reads the state of FRR's pim6d, and edits its static groups.
package pim6d

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"syscall"
	"time"

	"github.com/mld-agent/mld-agent/integrations/frr/vty"
)

// DefaultVTY is where pim6d listens outside a path space.
const DefaultVTY = "/var/run/frr/pim6d.vty"

// replyTimeout is long because pim6d answers nothing during a large commit.
const replyTimeout = 30 * time.Second

var errNotConnected = errors.New("not connected to pim6d")

// PathspaceVTY returns where a pim6d started with "-N pathspace" listens.
func PathspaceVTY(pathspace string) string {
	return filepath.Join(filepath.Dir(DefaultVTY), pathspace, filepath.Base(DefaultVTY))
}

// Version is an FRR release. It is zero if pim6d did not name one.
type Version struct{ Major, Minor int }

func (v Version) String() string { return fmt.Sprintf("%d.%d", v.Major, v.Minor) }

// Before reports whether v is known to be older than other.
func (v Version) Before(other Version) bool {
	return v != Version{} && (v.Major < other.Major || v.Major == other.Major && v.Minor < other.Minor)
}

// Client is a session with pim6d. Only Poll connects, so no other call can reach a pim6d that has
// restarted since the caller last looked. It is not safe for concurrent use.
type Client struct {
	path    string
	conn    *vty.Conn
	run     string
	version Version
	polls   uint64
}

// NewClient returns a client of the pim6d on the given vty socket, which need not exist yet.
func NewClient(path string) *Client { return &Client{path: path} }

// Close ends the session. The next Poll opens another.
func (c *Client) Close() {
	if c.conn != nil {
		_ = c.conn.Close()
		c.conn = nil
	}
}

// Show runs a command that ends in "json", and decodes its output.
func (c *Client) Show(command string, into any) error { return c.show(query{command, into}) }

type query struct {
	command string
	into    any
}

func (c *Client) show(queries ...query) error {
	commands := make([]string, len(queries))
	for i, q := range queries {
		commands[i] = q.command
	}
	replies, err := c.execute(commands...)
	if err != nil {
		return err
	}
	for i, reply := range replies {
		if err := json.Unmarshal(reply.Text, queries[i].into); err != nil {
			return fmt.Errorf("cannot read pim6d's answer to %q: %w", reply.Command, err)
		}
	}
	return nil
}

// execute runs every command, and fails if any was refused.
func (c *Client) execute(commands ...string) ([]vty.Reply, error) {
	if c.conn == nil {
		return nil, errNotConnected
	}
	replies, err := c.conn.Run(commands...)
	if errors.Is(err, vty.ErrUnsafe) {
		return nil, err
	}
	if err != nil {
		c.Close()
		return nil, fmt.Errorf("lost pim6d at %s (%w): see in FRR's log whether it stopped or hangs", c.path, err)
	}
	for _, reply := range replies {
		if reply.Status == vty.UnknownCommand {
			return nil, fmt.Errorf("%w: check that %s is the socket of pim6d, from FRR 10.2 or later", reply.Err(), c.path)
		}
		if err := reply.Err(); err != nil {
			return nil, err
		}
	}
	return replies, nil
}

var versionPattern = regexp.MustCompile(`^\S+ (\d{1,4})\.(\d{1,4})`)

func (c *Client) connect() error {
	run, err := runOf(c.path)
	if err == nil {
		c.conn, err = vty.Dial(c.path, replyTimeout)
	}
	if err != nil {
		return explainDial(c.path, err)
	}
	replies, err := c.execute("enable", "show version")
	if err != nil {
		c.Close()
		return err
	}
	if again, _ := runOf(c.path); again != run {
		c.Close()
		return errors.New("pim6d is restarting")
	}
	c.run, c.version = run, Version{}
	if match := versionPattern.FindSubmatch(replies[1].Text); match != nil {
		c.version.Major, _ = strconv.Atoi(string(match[1]))
		c.version.Minor, _ = strconv.Atoi(string(match[2]))
	}
	return nil
}

// runOf names a run of pim6d by when it made its socket. A process id would repeat after a
// reboot, and is hidden from another container.
func runOf(path string) (string, error) {
	info, err := os.Stat(path)
	if err != nil {
		return "", err
	}
	return strconv.FormatInt(info.ModTime().UnixNano(), 10), nil
}

func explainDial(path string, err error) error {
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ECONNREFUSED):
		return fmt.Errorf("pim6d is not running at %s: set pim6d=yes in /etc/frr/daemons and restart FRR, or give --vty or --pathspace", path)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("permission denied on %s: run the feed as root, or as a member of the group frrvty that may enter its directory", path)
	default:
		return fmt.Errorf("cannot reach pim6d: %w", err)
	}
}
