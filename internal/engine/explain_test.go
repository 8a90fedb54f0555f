package engine_test

import (
	"strings"
	"testing"

	"github.com/mld-agent/mld-agent/internal/cause"
	"github.com/mld-agent/mld-agent/internal/config"
	"github.com/mld-agent/mld-agent/internal/engine/enginetest"
	"github.com/mld-agent/mld-agent/internal/explain"
	"github.com/mld-agent/mld-agent/internal/mld"
)

func TestExplainNamesTheLimitThatKeptAJoinOut(t *testing.T) {
	for cure, test := range map[string]struct {
		limit     func(*config.Config)
		displaced bool
	}{
		"raise max-groups-per-host on lan0": {limit: func(c *config.Config) { c.Router.MaxHostGroups = 10 }},
		"raise limits.state-memory":         {limit: func(c *config.Config) { c.MaxStateMemory = 64 << 10 }},
		"raise max-groups on lan0":          {limit: func(c *config.Config) { c.Router.MaxGroups = 10 }, displaced: true},
	} {
		t.Run(cure, func(t *testing.T) {
			r := enginetest.New(test.limit)
			r.SetLink(enginetest.Link(1, "lan0"))
			r.Fill(1, 1000)
			missing := enginetest.Group(5000)
			r.Report(1, mld.IsExclude, missing)
			if test.displaced {
				before := r.Engine.GroupAddresses("lan0")
				other := enginetest.Host.Next()
				r.Hear(1, other, mld.Message{Type: mld.ReportV2, Records: []mld.Record{{Type: mld.IsExclude, Group: missing}}})
				for _, group := range before {
					if _, held := r.Engine.Group(r.Now, "lan0", group); !held {
						missing = group
					}
				}
			}
			view, err := r.Engine.Inspect(t.Context(), r, explain.Query{Group: missing}, nil)
			equal(t, err, nil)
			if found := view.Paths[0]; found.Cause != cause.Limit || found.Cure != cure || strings.Contains(found.Detail, "gave way") != test.displaced {
				t.Errorf("got %+v", found.Problem)
			}
		})
	}
}
