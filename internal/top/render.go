package top

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"google.golang.org/grpc/status"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/internal/units"
)

const (
	columnGap = 2
	// Problems and events each yield to the streams down to this share of the height.
	sideShare = 4
	// maxListenersWidth keeps a stream with many links from pushing the causes off the screen.
	maxListenersWidth = 24
)

// render returns at most height lines of at most width characters, all of them printable.
func (r reading) render(width, height int) []string {
	var lines []string
	if r.err != nil {
		lines = []string{"mld-agent top  no answer from the agent, retrying  (q quits)", "", status.Convert(r.err).Message()}
	} else {
		lines = r.view.lines(width, height)
	}
	lines = lines[:min(len(lines), height)]
	for n, line := range lines {
		lines[n] = clip(printable(line), width)
	}
	return lines
}

func (v *view) lines(width, height int) []string {
	const headings = 2 // a blank line and a title, in each section
	problems, events := v.problems(width, height), v.eventLines()
	spare := height - 1 - headings - max(len(v.streams), 1)
	section := func(title string, body []string, room int) []string {
		room = min(len(body), max(room, height/sideShare)-headings)
		if room <= 0 {
			return nil
		}
		if room < len(body) {
			title += fmt.Sprintf(" (%d of %d lines)", room, len(body))
		}
		spare -= headings + room
		return append([]string{"", title}, body[:room]...)
	}
	below := section("PROBLEMS", problems, min(spare, height/2))
	below = append(below, section("EVENTS, LATEST FIRST", events, spare)...)
	lines := []string{v.summary()}
	if height > 2*sideShare {
		lines = append(lines, "")
	}
	lines = append(lines, v.streamLines(width, height-len(lines)-len(below)-1)...)
	return append(lines, below...)
}

func (v *view) summary() string {
	var bits float64
	var stopped int
	for n := range v.streams {
		bits += v.streams[n].route.GetBitsPerSecond()
		if v.streams[n].rank() == rankStopped {
			stopped++
		}
	}
	state := "forwarding is off, so no rates"
	if v.forwarding {
		state = fmt.Sprintf("held back: %d  in: %sbit/s", stopped, units.Rate(bits))
	}
	return fmt.Sprintf("mld-agent top  %s  streams: %d  %s  (q quits)", v.at.Format(time.TimeOnly), len(v.streams), state)
}

// streamLines returns a header and at most room rows.
func (v *view) streamLines(width, room int) []string {
	if len(v.streams) == 0 {
		return []string{"No stream, and no listener of a group beyond link scope."}
	}
	shown := v.streams[:min(len(v.streams), max(room, 1))]
	if len(shown) < len(v.streams) && len(shown) > 1 {
		shown = shown[:len(shown)-1]
	}
	rows := [][]string{{"GROUP", "SOURCE", "LISTENERS", "IN", "PKT/S", "BIT/S", "LAST", "CAUSE"}}
	for _, s := range shown {
		var packets, bits, last string
		if s.route != nil {
			packets, bits = units.Rate(s.route.GetPacketsPerSecond()), units.Rate(s.route.GetBitsPerSecond())
		}
		if age := s.route.GetSinceLastPacket(); age != nil {
			last = units.Age(age.AsDuration())
		}
		listeners := clip(strings.Join(s.listeners, ","), maxListenersWidth)
		rows = append(rows, []string{s.group, s.source, listeners, s.route.GetIncomingInterface(), packets, bits, last, s.cause})
	}
	if !v.forwarding {
		for n := range rows {
			rows[n] = rows[n][:3]
		}
	}
	lines := align(rows)
	for _, title := range []string{"LAST", "PKT/S", "IN", "LISTENERS", "SOURCE"} {
		column := slices.Index(rows[0], title)
		if !v.forwarding || !slices.ContainsFunc(lines, func(line string) bool { return utf8.RuneCountInString(line) > width }) {
			break
		}
		for n := range rows {
			rows[n] = slices.Delete(rows[n], column, column+1)
		}
		lines = align(rows)
	}
	if hidden := len(v.streams) - len(shown); hidden > 0 && room > 1 {
		lines = append(lines, fmt.Sprintf("and %d more; choose with --group", hidden))
	}
	return lines
}

// problems returns those of the interfaces, and then those of up to limit wanted streams.
func (v *view) problems(width, limit int) (lines []string) {
	add := func(subject string, problems []*mldv1.Problem) {
		for _, p := range problems {
			lines = append(lines, wrap(join(": ", subject, p.GetCause(), join("; ", p.GetDetail(), p.GetCure())), width)...)
		}
	}
	for _, i := range v.interfaces {
		s := i.GetStatus()
		if s.GetState() != mldv1.InterfaceStatus_STATE_UP && len(i.GetProblems()) == 0 {
			lines = append(lines, join(": ", s.GetName(), strings.ToLower(strings.TrimPrefix(s.GetState().String(), "STATE_")), s.GetDetail()))
		}
		add(s.GetName(), i.GetProblems())
	}
	for _, s := range v.streams[:min(len(v.streams), limit)] {
		if s.rank() == rankStopped {
			add(s.group, s.route.GetProblems())
		}
	}
	return lines
}

func (v *view) eventLines() []string {
	var rows [][]string
	for _, e := range slices.Backward(v.events) {
		rows = append(rows, []string{
			e.GetTime().AsTime().Local().Format(time.TimeOnly), e.GetInterface(), e.GetKind(),
			join(" from ", e.GetGroup(), e.GetSource()), e.GetHost(), e.GetReason(),
		})
	}
	return align(rows)
}

// join leaves out the empty parts.
func join(separator string, parts ...string) string {
	return strings.Join(slices.DeleteFunc(parts, func(part string) bool { return part == "" }), separator)
}

// wrap breaks text between words, and indents all lines but the first.
func wrap(text string, width int) (lines []string) {
	for word := range strings.FieldsSeq(printable(text)) {
		switch last := len(lines) - 1; {
		case last < 0:
			lines = append(lines, word)
		case utf8.RuneCountInString(lines[last]+" "+word) <= width:
			lines[last] += " " + word
		default:
			lines = append(lines, "  "+word)
		}
	}
	return lines
}

// align pads the cells into columns, and shows an empty one as "-". Unlike a
// tabwriter, it gives no meaning to any character in a cell.
func align(rows [][]string) []string {
	widths := map[int]int{}
	for _, row := range rows {
		for n, cell := range row {
			row[n] = cmp.Or(printable(cell), "-")
			widths[n] = max(widths[n], utf8.RuneCountInString(row[n]))
		}
	}
	lines := make([]string, len(rows))
	for r, row := range rows {
		var line strings.Builder
		for n, cell := range row {
			fmt.Fprintf(&line, "%-*s", widths[n]+columnGap, cell)
		}
		lines[r] = strings.TrimRight(line.String(), " ")
	}
	return lines
}

// printable escapes whatever a terminal might obey. Linux allows nearly any byte in an interface's name.
func printable(text string) string {
	var safe strings.Builder
	for _, r := range text { // A byte that is not UTF-8 comes as the replacement character.
		if unicode.IsPrint(r) {
			safe.WriteRune(r)
		} else {
			safe.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		}
	}
	return safe.String()
}

// clip marks a cut with ">", so that part of an address cannot pass for a whole one.
func clip(text string, width int) string {
	if runes := []rune(text); len(runes) > width {
		return string(runes[:width-1]) + ">"
	}
	return text
}
