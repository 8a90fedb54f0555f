package main

import (
	"context"
	"encoding/json"
	"io"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
)

func showConfig(ctx context.Context, r showRequest) error {
	config, err := r.api.GetConfig(ctx, &mldv1.GetConfigRequest{Interfaces: r.interfaces})
	if err != nil {
		return err
	}
	text := config.GetYaml()
	if r.json {
		text = config.GetJson() + "\n"
	}
	if _, err := io.WriteString(r.out, text); err != nil {
		return err
	}
	if len(r.interfaces) > 0 {
		r.explainEmpty() // It speaks only of a name that matches nothing.
	}
	return nil
}

// untrackedInterfaces names those of the selected downstream interfaces that do not track their hosts.
func untrackedInterfaces(ctx context.Context, api mldv1.MldServiceClient, selected []*mldv1.Interface) (names []string, err error) {
	config, err := api.GetConfig(ctx, &mldv1.GetConfigRequest{Interfaces: interfaceNames(selected)})
	if err != nil {
		return nil, err
	}
	var settings struct {
		Interfaces []struct {
			Name      string `json:"name"`
			Tracking  bool   `json:"explicit-tracking"`
			FastLeave bool   `json:"fast-leave"`
		} `json:"interfaces"`
	}
	err = json.Unmarshal([]byte(config.GetJson()), &settings)
	for _, i := range settings.Interfaces {
		if !i.Tracking && !i.FastLeave {
			names = append(names, i.Name)
		}
	}
	return names, err
}
