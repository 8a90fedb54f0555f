// Package examples holds the sample FRR configurations, so that tests load the very files that
// users copy.
package examples

import _ "embed"

// RPAddress is the rendezvous point that every sample names.
const RPAddress = "2001:db8:ffff::1"

// FirstHop has sources on lan0, the RP behind wan0, and optionally the last hop behind wan1.
//
//go:embed first-hop.conf
var FirstHop string

// RP has RPAddress on lo, the sources behind wan0, and the last hop behind wan1.
//
//go:embed rp.conf
var RP string

// LastHop has listeners on lan0, the RP behind wan0, and optionally the sources behind wan1.
//
//go:embed last-hop.conf
var LastHop string
