package ledger

import (
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"
	"strconv"
	"strings"

	"github.com/mld-agent/mld-agent/integrations/frr/pim6d"
)

// Every later release must read this version. docs/frr.md describes it.
const (
	magic   = "mld-agent-frr-state "
	version = 1
)

// The reasons why a file cannot be used.
var (
	ErrNewer   = errors.New("written by a newer mld-agent")
	ErrDamaged = errors.New("damaged")
)

type verb string

const (
	hold    verb = "hold"    // INTERFACE GROUP SOURCE
	release verb = "release" // INTERFACE GROUP SOURCE RUN
	forget  verb = "forget"  // INTERFACE GROUP SOURCE
	settle  verb = "settle"  // INTERFACE RUN
)

type record struct {
	verb    verb
	name    string
	channel pim6d.Channel
	run     string
}

func header() []byte { return fmt.Appendf(nil, "%s%d\n", magic, version) }

func checksum(body string) string { return fmt.Sprintf("%08x", crc32.ChecksumIEEE([]byte(body))) }

func (r record) appendTo(out []byte) []byte {
	body := string(r.verb) + " " + r.name
	if r.verb != settle {
		body += " " + r.channel.Group.String() + " " + r.channel.SourceText()
	}
	if r.verb == release || r.verb == settle {
		body += " " + r.run
	}
	return append(out, checksum(body)+" "+body+"\n"...)
}

func parseRecord(line string) (r record, err error) {
	sum, body, _ := strings.Cut(line, " ")
	if sum != checksum(body) {
		return r, errors.New("wrong checksum")
	}
	words := strings.Split(body, " ")
	r.verb = verb(words[0])
	switch {
	case r.verb == settle && len(words) == 3:
		r.run = words[2]
	case (r.verb == hold || r.verb == forget) && len(words) == 4:
		r.channel, err = pim6d.ParseChannel(words[2], words[3])
	case r.verb == release && len(words) == 5:
		r.channel, err = pim6d.ParseChannel(words[2], words[3])
		r.run = words[4]
	default:
		return r, errors.New("unknown record")
	}
	r.name = words[1]
	return r, err
}

// parse reads a whole file. A last line without its newline is an append that a crash cut short,
// and that was therefore never acted on.
func parse(data []byte) ([]record, error) {
	first, rest, complete := bytes.Cut(data, []byte("\n"))
	number, named := strings.CutPrefix(string(first), magic)
	found, err := strconv.Atoi(number)
	if !complete || !named || err != nil || found < 1 {
		return nil, fmt.Errorf("%w at line 1: no header", ErrDamaged)
	}
	if found > version {
		return nil, fmt.Errorf("%w (format %d; this one reads up to %d)", ErrNewer, found, version)
	}
	var records []record
	for line := range strings.Lines(string(rest)) {
		line, complete := strings.CutSuffix(line, "\n")
		if !complete {
			break
		}
		r, err := parseRecord(line)
		if err != nil {
			return nil, fmt.Errorf("%w at line %d: %w", ErrDamaged, len(records)+2, err)
		}
		records = append(records, r)
	}
	return records, nil
}
