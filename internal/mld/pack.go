package mld

import "slices"

// RecordSize returns the octets that a record with so many sources takes.
func RecordSize(sources int) int { return recordHeaderSize + sources*addressSize }

// ReportRoom returns the octets that one report has for records at the given MTU.
func ReportRoom(mtu int) int { return messageRoom(mtu) - reportV2HeaderSize }

// AppendReports packs records, in order, into reports that fit the MTU
// (RFC 3810 §5.2.15). A record too large for one report is split, unless it
// lists excluded sources: then it keeps the first that fit, always the same ones.
func AppendReports(reports []Message, records []Record, mtu int) []Message {
	maxSources := (ReportRoom(mtu) - recordHeaderSize) / addressSize
	room := 0
	add := func(record Record) {
		size := RecordSize(len(record.Sources))
		if size > room {
			reports, room = append(reports, Message{Type: ReportV2}), ReportRoom(mtu)
		}
		last := &reports[len(reports)-1]
		last.Records, room = append(last.Records, record), room-size
	}
	for _, record := range records {
		if len(record.Sources) <= maxSources || record.Type.IsExclude() {
			record.Sources = record.Sources[:min(len(record.Sources), maxSources)]
			add(record)
			continue
		}
		for part := range slices.Chunk(record.Sources, maxSources) {
			add(Record{Type: record.Type, Group: record.Group, Sources: part})
		}
	}
	return reports
}

// Split returns messages that say what m does, and fit the MTU.
func (m *Message) Split(mtu int) (parts []Message) {
	if m.Type == ReportV2 {
		return AppendReports(nil, m.Records, mtu)
	}
	if len(m.Sources) == 0 {
		return []Message{*m}
	}
	for sources := range slices.Chunk(m.Sources, MaxQuerySources(mtu)) {
		parts = append(parts, *m)
		parts[len(parts)-1].Sources = sources
	}
	return parts
}
