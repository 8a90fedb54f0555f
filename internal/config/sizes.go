package config

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
)

const minSize, maxSize = 64 << 10, 1 << 40

// sizeUnits are the units of a size, largest first.
var sizeUnits = []struct {
	name  string
	bytes int64
}{{"TiB", 1 << 40}, {"GiB", 1 << 30}, {"MiB", 1 << 20}, {"KiB", 1 << 10}}

// sizeText also takes 256M, 256MB and Kubernetes' 256Mi, all as powers of two.
var sizeText = regexp.MustCompile(`(?i)^(\d{1,9}(?:\.\d{1,3})?) *([kmgt])i?b?$`)

var byteSize = scalar(form{allowed: "from 64KiB to 1TiB", flagType: "size"}, func(text string) (int64, error) {
	parts := sizeText.FindStringSubmatch(text)
	if parts == nil {
		return 0, errors.New("write a number and a unit, as in 256MiB")
	}
	size, _ := strconv.ParseFloat(parts[1], 64) // the pattern has checked it
	for _, unit := range sizeUnits {
		if strings.EqualFold(unit.name[:1], parts[2]) {
			size *= float64(unit.bytes)
		}
	}
	return int64(size) &^ (1<<10 - 1), allowedIf(size >= minSize && size <= maxSize)
}, func(size int64) any {
	for _, unit := range sizeUnits {
		if size%unit.bytes == 0 {
			return fmt.Sprint(size/unit.bytes, unit.name)
		}
	}
	return size
})
