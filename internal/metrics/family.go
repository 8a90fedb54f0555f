package metrics

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/mld-agent/mld-agent/internal/selector"
)

// A Family is the series that share a name.
type Family struct {
	desc *prometheus.Desc
	kind prometheus.ValueType
}

// Families lists the metrics of one collector.
type Families []Family

// Gauge adds a family of gauges.
func (fs *Families) Gauge(name, help string, labels ...string) Family {
	return fs.add(prometheus.GaugeValue, name, help, labels)
}

// Counter adds a family of counters.
func (fs *Families) Counter(name, help string, labels ...string) Family {
	return fs.add(prometheus.CounterValue, name, help, labels)
}

func (fs *Families) add(kind prometheus.ValueType, name, help string, labels []string) Family {
	f := Family{prometheus.NewDesc(name, help, labels, nil), kind}
	*fs = append(*fs, f)
	return f
}

// Describe sends the description of each family, as a prometheus.Collector must.
func (fs *Families) Describe(out chan<- *prometheus.Desc) {
	for _, f := range *fs {
		out <- f.desc
	}
}

// A scrape takes the samples of one collection.
type scrape chan<- prometheus.Metric

// Put sends one sample of a family.
func Put[T int | uint8 | uint64 | float64](out chan<- prometheus.Metric, f Family, value T, labels ...string) {
	out <- prometheus.MustNewConstMetric(f.desc, f.kind, float64(value), labels...)
}

// OneIf returns the value of a gauge that shows a condition.
func OneIf(condition bool) int {
	if condition {
		return 1
	}
	return 0
}

// InterfaceLabel returns a name as a label, which must be UTF-8.
func InterfaceLabel(name string) string { return selector.ShownName(name) }
