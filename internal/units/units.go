// Package units writes quantities briefly, for tables that people read.
package units

import (
	"strconv"
	"strings"
	"time"
)

// Rate writes a rate in at most four characters, with a decimal prefix: 0.2, 950, 1.2k, 38M.
func Rate(value float64) string {
	if value > 0 && value < 0.05 {
		return "<0.1"
	}
	prefixes := []string{"", "k", "M", "G", "T"}
	for value >= 999.5 && len(prefixes) > 1 {
		value, prefixes = value/1000, prefixes[1:]
	}
	decimals := 0
	if value < 9.95 {
		decimals = 1
	}
	return strings.TrimSuffix(strconv.FormatFloat(value, 'f', decimals, 64), ".0") + prefixes[0]
}

// Age writes a duration in whole seconds, or in a larger unit from 100 of them: 0s, 99s, 5m.
func Age(age time.Duration) string {
	switch {
	case age < 100*time.Second:
		return strconv.Itoa(int(age.Seconds())) + "s"
	case age < 100*time.Minute:
		return strconv.Itoa(int(age.Minutes())) + "m"
	default:
		return strconv.Itoa(int(age.Hours())) + "h"
	}
}
