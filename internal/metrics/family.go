package metrics

import (
	"strconv"
	"unicode/utf8"

	"github.com/prometheus/client_golang/prometheus"
)

// A family is the series that share a name.
type family struct {
	desc *prometheus.Desc
	kind prometheus.ValueType
}

// families lists all that one collector can report.
type families []family

func (fs *families) gauge(name, help string, labels ...string) family {
	return fs.add(prometheus.GaugeValue, name, help, labels)
}

func (fs *families) counter(name, help string, labels ...string) family {
	return fs.add(prometheus.CounterValue, name, help, labels)
}

func (fs *families) add(kind prometheus.ValueType, name, help string, labels []string) family {
	f := family{prometheus.NewDesc(name, help, labels, nil), kind}
	*fs = append(*fs, f)
	return f
}

func (fs *families) describe(out chan<- *prometheus.Desc) {
	for _, f := range *fs {
		out <- f.desc
	}
}

// A scrape takes the samples of one collection.
type scrape chan<- prometheus.Metric

func put[T int | uint8 | uint64 | float64](out scrape, f family, value T, labels ...string) {
	out <- prometheus.MustNewConstMetric(f.desc, f.kind, float64(value), labels...)
}

func oneIf(condition bool) int {
	if condition {
		return 1
	}
	return 0
}

// interfaceLabel quotes a name that Linux allows but a label does not.
func interfaceLabel(name string) string {
	if utf8.ValidString(name) {
		return name
	}
	return strconv.Quote(name)
}
