package main

import (
	"bufio"
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"iter"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"
)

// listing prints a list of any length as a table or as one JSON object.
type listing[Item any] struct {
	key    string // Of the JSON array.
	header []any
	rows   func(*textTable, Item)
	object func(Item) any
	keep   func(Item) bool // If set, it applies the filters that the API lacks.
}

func (l listing[Item]) print(r showRequest, items iter.Seq2[Item, error]) error {
	empty := true
	kept := func(yield func(Item, error) bool) {
		for item, err := range items {
			if err == nil && l.keep != nil && !l.keep(item) {
				continue
			}
			empty = false
			if !yield(item, err) {
				return
			}
		}
	}
	write := l.printTable
	if r.json {
		write = l.printJSON
	}
	err := write(r.out, kept)
	if err == nil && empty {
		r.explainEmpty()
	}
	return err
}

func (l listing[Item]) printTable(out io.Writer, items iter.Seq2[Item, error]) error {
	table := newTextTable(out)
	table.row(l.header...)
	for item, err := range items {
		if err = cmp.Or(err, table.err); err != nil {
			return err
		}
		l.rows(table, item)
	}
	return table.flush()
}

// printJSON leaves the object unclosed on an error, so that a part cannot pass for the whole.
func (l listing[Item]) printJSON(out io.Writer, items iter.Seq2[Item, error]) error {
	w := bufio.NewWriter(out) // Keeps the first write error for Flush.
	_, _ = fmt.Fprintf(w, "{%q:[", l.key)
	separator := ""
	for item, err := range items {
		if err != nil {
			return err
		}
		object, err := json.Marshal(l.object(item))
		if err != nil {
			return err
		}
		if _, err := fmt.Fprintf(w, "%s%s", separator, object); err != nil {
			return err
		}
		separator = ","
	}
	_, _ = w.WriteString("]}\n")
	return w.Flush()
}

// durationCell is empty for a duration that the agent did not send.
func durationCell(d *durationpb.Duration) string {
	if d == nil {
		return ""
	}
	return roundedDuration(d.AsDuration())
}

// roundedDuration rounds to the second, or more finely for a short duration.
func roundedDuration(value time.Duration) string {
	switch {
	case value < time.Second:
		return value.Round(time.Millisecond).String()
	case value < 10*time.Second:
		return value.Round(100 * time.Millisecond).String()
	default:
		return value.Round(time.Second).String()
	}
}

// jsonSeconds returns seconds, with a precision of one millisecond.
func jsonSeconds(d *durationpb.Duration) float64 {
	return float64(d.AsDuration().Milliseconds()) / 1000
}
