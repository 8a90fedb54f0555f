package mld

import (
	"math/bits"
	"time"
)

// The longest times that a query can state.
const (
	MaxResponseDelayV1 = 65535 * time.Millisecond
	MaxResponseDelayV2 = 8387584 * time.Millisecond
	MaxQueryInterval   = 31744 * time.Second
)

// maxQRV is the largest robustness that a query can state (RFC 3810 §5.1.8).
const maxQRV = 7

// A floatCode is linear while its top bit is clear. Otherwise three bits of
// exponent and a mantissa follow, and it means (1.mantissa) << (exponent+3).
type floatCode struct{ mantissaBits int }

var (
	maxResponseCode   = floatCode{mantissaBits: 12} // RFC 3810 §5.1.3, milliseconds
	queryIntervalCode = floatCode{mantissaBits: 4}  // RFC 3810 §5.1.9, seconds
)

func (f floatCode) decode(code int) int {
	one := 1 << f.mantissaBits
	if code < one<<3 {
		return code
	}
	exponent := code >> f.mantissaBits & 7
	return (one | code&(one-1)) << (exponent + 3)
}

// encode returns the largest code that does not exceed value, which the code's
// range must hold.
func (f floatCode) encode(value int) int {
	one := 1 << f.mantissaBits
	if value < one<<3 {
		return value
	}
	exponent := bits.Len(uint(value)) - f.mantissaBits - 4
	return one<<3 | exponent<<f.mantissaBits | value>>(exponent+3)&(one-1)
}

// encodeMaxResponse rounds down, so that listeners answer within the time that
// the router waits.
func encodeMaxResponse(delay time.Duration) uint16 {
	return uint16(maxResponseCode.encode(int(min(delay, MaxResponseDelayV2).Milliseconds())))
}

func decodeMaxResponse(code uint16) time.Duration {
	return time.Duration(maxResponseCode.decode(int(code))) * time.Millisecond
}

// encodeQueryInterval rounds up, so that routers that adopt the interval never
// give up on the querier or on a listener too early.
func encodeQueryInterval(interval time.Duration) uint8 {
	interval = min(interval, MaxQueryInterval)
	code := uint8(queryIntervalCode.encode(int(interval / time.Second)))
	if decodeQueryInterval(code) < interval {
		code++
	}
	return code
}

func decodeQueryInterval(code uint8) time.Duration {
	return time.Duration(queryIntervalCode.decode(int(code))) * time.Second
}
