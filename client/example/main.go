// Command example prints an agent's memberships as they change.
//
//	go run ./client/example -socket /run/mld-agent/mld-agent.sock
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"os/signal"

	"github.com/mld-agent/mld-agent/client"
)

func main() {
	socket := flag.String("socket", client.DefaultSocket, "path of the agent's API socket")
	flag.Parse()
	if err := subscribe(*socket); !errors.Is(err, context.Canceled) {
		log.Fatal(err)
	}
}

func subscribe(socket string) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()

	agent, err := client.New(socket)
	if err != nil {
		return err
	}
	defer func() { _ = agent.Close() }()

	return agent.Subscribe(ctx, client.WatchOptions{}, func(update client.Update) error {
		for _, event := range update.Events {
			fmt.Println(event)
		}
		switch update.Kind {
		case client.Synced:
			fmt.Println("synced")
		case client.OutOfSync:
			fmt.Println("out of sync:", update.Err)
		case client.Changed:
		}
		return nil
	})
}
