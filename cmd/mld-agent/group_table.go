package main

import (
	"strings"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/internal/membership"
)

var groupHeader = []any{"INTERFACE", "GROUP", "MODE", "SOURCE", "FORWARD", "EXPIRES", "UPTIME", "MLD", "REPORTER"}

// groupCells holds one group of the table that both show groups and replay print.
type groupCells struct {
	interfaceName, group, mode, expires, uptime, version, reporter string
	sources                                                        []sourceCells
}

type sourceCells struct {
	address, expires string
	forward          bool
}

const modeInclude, modeExclude = "include", "exclude"

// addRows gives each source a full row, so that grep finds all about it.
func (g groupCells) addRows(table *textTable) {
	row := func(source, forward, expires string) {
		table.row(g.interfaceName, g.group, g.mode, source, forward, expires, g.uptime, g.version, g.reporter)
	}
	if g.mode == modeExclude {
		row("*", "yes", g.expires)
	}
	for _, source := range g.sources {
		if source.forward {
			row(source.address, "yes", source.expires)
		} else {
			row(source.address, "no", "")
		}
	}
}

func groupCellsFromAPI(g *mldv1.Group) groupCells {
	cells := groupCells{
		interfaceName: g.GetInterface(), group: g.GetGroup(), mode: filterModeWord(g.GetMode()),
		expires: expiryCell(g.GetStatic(), durationCell(g.GetExpiresIn())), uptime: durationCell(g.GetUptime()),
		version: versionCell(g.GetVersion()), reporter: g.GetLastReporter(),
	}
	for _, s := range g.GetSources() {
		cells.sources = append(cells.sources, sourceCells{
			address: s.GetAddress(), forward: s.GetForward(), expires: expiryCell(s.GetStatic(), durationCell(s.GetExpiresIn())),
		})
	}
	return cells
}

func groupCellsFromReplay(interfaceName string, g membership.Group) groupCells {
	cells := groupCells{
		interfaceName: strings.ToValidUTF8(interfaceName, "\uFFFD"), group: g.Address.String(), mode: modeInclude,
		expires: expiryCell(g.Static, roundedDuration(g.ExpiresIn)), uptime: roundedDuration(g.Uptime),
		version: versionCell(uint32(g.Version)),
	}
	if g.Exclude {
		cells.mode = modeExclude
	}
	if g.LastReporter.IsValid() {
		cells.reporter = g.LastReporter.String()
	}
	for _, s := range g.Sources {
		cells.sources = append(cells.sources, sourceCells{
			address: s.Address.String(), forward: s.Forward, expires: expiryCell(s.Static, roundedDuration(s.ExpiresIn)),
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
