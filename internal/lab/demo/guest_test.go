//go:build guest

package demo_test

import "testing"

func TestDemoForwardsPacketsWithoutRoot(t *testing.T) {
	startDemo(t, false).requireEnd(t, 0,
		`2001:db8::a +ff1e::1 +25 +25 +25\n`,
		`2001:db8::b +ff1e::1 +25 +25 +25\n`,
		`2001:db8::a +ff3e::8000:1 +25 +25 +25\n`,
		`2001:db8::b +ff3e::8000:1 +25 +0 +0\n`,
		`router 1  - lan0 \(\*, ff1e::1\)`,
		`2001:db8::a +ff1e::1 +25 +0 +0\n`,
		`2001:db8::a +ff3e::8000:1 +25 +25 +25\n`,
		`Done in`)
}
