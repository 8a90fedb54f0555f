package main

import (
	"bufio"
	"bytes"
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"
	"unicode/utf8"
)

const (
	// tableBlockRows bounds the rows that are held in memory to be aligned.
	tableBlockRows = 10_000
	screenWidth    = 80
	columnGap      = 2
	noteIndent     = 2
)

// columns holds a header or a row: the cells that fit the screen, and those that --detail adds.
type columns struct{ brief, detail []any }

func (c columns) cells(detail bool) []any {
	if detail {
		return slices.Concat(c.brief, c.detail)
	}
	return c.brief
}

// textTable aligns columns, and shows an empty cell as "-". Notes stand between the rows, and widen no column.
type textTable struct {
	out     *bufio.Writer
	aligned bytes.Buffer
	aligner *tabwriter.Writer
	rows    int            // Since the last flush.
	notes   map[int]string // By the number of rows above them.
	err     error
}

func newTextTable(out io.Writer) *textTable {
	t := &textTable{out: bufio.NewWriter(out), notes: map[int]string{}}
	t.aligner = tabwriter.NewWriter(&t.aligned, 0, 0, columnGap, ' ', 0)
	return t
}

func (t *textTable) row(cells ...any) {
	if t.rows == tableBlockRows {
		t.err = t.flush()
	}
	texts := make([]string, len(cells))
	for i, cell := range cells {
		texts[i] = cmp.Or(fmt.Sprint(cell), "-")
	}
	_, _ = fmt.Fprintln(t.aligner, strings.Join(texts, "\t")) // It writes to memory.
	t.rows++
}

// note puts text below the last row, wrapped to the screen. An empty text adds nothing.
func (t *textTable) note(text string) { t.noteAt(noteIndent, text) }

// noteAt is note with a given indent. The lines after the first hang further in.
func (t *textTable) noteAt(indent int, text string) {
	words := strings.Fields(text)
	if len(words) == 0 {
		return
	}
	line := strings.Repeat(" ", indent) + words[0]
	for _, word := range words[1:] {
		if utf8.RuneCountInString(line+" "+word) <= screenWidth {
			line += " " + word
			continue
		}
		t.notes[t.rows] += line + "\n"
		line = strings.Repeat(" ", indent+noteIndent) + word
	}
	t.notes[t.rows] += line + "\n"
}

func (t *textTable) flush() error {
	_ = t.aligner.Flush()
	row := 0
	for line := range bytes.Lines(t.aligned.Bytes()) {
		row++
		_, _ = t.out.Write(line) // The writer keeps its first error for Flush.
		_, _ = t.out.WriteString(t.notes[row])
	}
	t.aligned.Reset()
	clear(t.notes)
	t.rows = 0
	return cmp.Or(t.err, t.out.Flush())
}
