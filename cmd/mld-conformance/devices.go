package main

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/mld-agent/mld-agent/internal/conformance/device"
	"github.com/mld-agent/mld-agent/internal/conformance/tester"
)

// deviceFlags is the flags that choose and describe the device.
type deviceFlags struct{ name, agent string }

func (d *deviceFlags) addTo(cmd *cobra.Command) {
	cmd.Flags().StringVar(&d.name, "device", "agent", "`device` to test: agent")
	cmd.Flags().StringVar(&d.agent, "agent", "", "`path` of mld-agent (default: beside this program, or on the PATH)")
}

// open returns the device, and how many cases to run on it at once if the user has asked for so many.
func (d *deviceFlags) open(ctx context.Context, asked int) (dev tester.Device, parallel int, err error) {
	switch d.name {
	case "agent":
		dev, err = device.NewAgent(ctx, cmp.Or(d.agent, nearbyAgent()))
		return dev, cmp.Or(asked, 32), err
	default:
		return nil, 0, fmt.Errorf("--device is %q, but must be agent", d.name)
	}
}

func nearbyAgent() string {
	if self, err := os.Executable(); err == nil {
		sibling := filepath.Join(filepath.Dir(self), "mld-agent")
		if _, err := os.Stat(sibling); err == nil {
			return sibling
		}
	}
	return "mld-agent"
}
