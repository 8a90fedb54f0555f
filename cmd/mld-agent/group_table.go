package main

import (
	"slices"
	"strings"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/internal/membership"
)

// The SOURCE column says what is wanted in these words, in place of a filter mode.
const (
	anySourceCell = "any source"
	blockedPrefix = "not "
)

var groupColumns = columns{
	brief:  []any{"INTERFACE", "GROUP", "SOURCE", "UPTIME", "EXPIRES", "MLD"},
	detail: []any{"REPORTER"},
}

// groupCells holds one group of the table that both show groups and replay print.
type groupCells struct {
	interfaceName, group, expires, uptime, version, reporter string
	anySource                                                bool
	sources                                                  []sourceCells
}

type sourceCells struct {
	address, expires string
	wanted           bool
}

// addRows gives each source a full row, so that grep finds all about it.
func (g groupCells) addRows(table *textTable, detail bool) {
	row := func(source, expires string) {
		table.row(columns{
			brief:  []any{g.interfaceName, g.group, source, g.uptime, expires, g.version},
			detail: []any{g.reporter},
		}.cells(detail)...)
	}
	if g.anySource {
		row(anySourceCell, g.expires)
	}
	for _, source := range g.sources {
		if source.wanted {
			row(source.address, source.expires)
		} else {
			row(blockedPrefix+source.address, "")
		}
	}
}

// filterCells puts a host's filter into words, with one cell for each row.
func filterCells(mode mldv1.FilterMode, sources []string) []string {
	if mode != mldv1.FilterMode_FILTER_MODE_EXCLUDE {
		return sources
	}
	cells := []string{anySourceCell}
	for _, source := range sources {
		cells = append(cells, blockedPrefix+source)
	}
	return cells
}

// narrowSources drops the sources that the filter does not select, and reports whether the entry is still
// worth showing. An any-source entry always is, because it either wants or blocks each source.
func narrowSources[Source any](f addressFilter, mode mldv1.FilterMode, sources *[]Source, address func(Source) string) bool {
	if len(f) == 0 {
		return true
	}
	*sources = slices.DeleteFunc(*sources, func(s Source) bool { return !f.selects(address(s)) })
	return len(*sources) > 0 || mode == mldv1.FilterMode_FILTER_MODE_EXCLUDE
}

func groupCellsFromAPI(g *mldv1.Group) groupCells {
	cells := groupCells{
		interfaceName: g.GetInterface(), group: g.GetGroup(), anySource: g.GetMode() == mldv1.FilterMode_FILTER_MODE_EXCLUDE,
		expires: expiryCell(g.GetStatic(), durationCell(g.GetExpiresIn())), uptime: durationCell(g.GetUptime()),
		version: versionCell(g.GetVersion()), reporter: g.GetLastReporter(),
	}
	for _, s := range g.GetSources() {
		cells.sources = append(cells.sources, sourceCells{
			address: s.GetAddress(), wanted: s.GetForward(), expires: expiryCell(s.GetStatic(), durationCell(s.GetExpiresIn())),
		})
	}
	return cells
}

func groupCellsFromReplay(interfaceName string, g membership.Group) groupCells {
	cells := groupCells{
		interfaceName: strings.ToValidUTF8(interfaceName, "\uFFFD"), group: g.Address.String(), anySource: g.Exclude,
		expires: expiryCell(g.Static, roundedDuration(g.ExpiresIn)), uptime: roundedDuration(g.Uptime),
		version: versionCell(uint32(g.Version)),
	}
	if g.LastReporter.IsValid() {
		cells.reporter = g.LastReporter.String()
	}
	for _, s := range g.Sources {
		cells.sources = append(cells.sources, sourceCells{
			address: s.Address.String(), wanted: s.Forward, expires: expiryCell(s.Static, roundedDuration(s.ExpiresIn)),
		})
	}
	return cells
}

func expiryCell(static bool, expiresIn string) string {
	if static {
		return "static"
	}
	return expiresIn
}
