package units

import (
	"testing"
	"time"
)

func TestRate(t *testing.T) {
	for value, want := range map[float64]string{0: "0", 0.01: "<0.1", 0.2: "0.2", 9.96: "10", 100: "100", 999.6: "1k", 1234: "1.2k", 38e6: "38M"} {
		if got := Rate(value); got != want {
			t.Errorf("%v is written as %s, want %s", value, got, want)
		}
	}
}

func TestAge(t *testing.T) {
	for age, want := range map[time.Duration]string{time.Millisecond: "0s", 99 * time.Second: "99s", 5 * time.Minute: "5m", 3 * time.Hour: "3h"} {
		if got := Age(age); got != want {
			t.Errorf("%v is written as %s, want %s", age, got, want)
		}
	}
}
