package client_test

import (
	"context"
	"log"

	"github.com/mld-agent/mld-agent/client"
)

func ExampleClient_Subscribe() {
	agent, err := client.New(client.DefaultSocket)
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = agent.Close() }()

	options := client.WatchOptions{Interfaces: []string{"lan*"}}
	err = agent.Subscribe(context.Background(), options, func(update client.Update) error {
		if update.Kind == client.OutOfSync {
			log.Println("keeping the last known state:", update.Err)
		}
		for _, event := range update.Events {
			if event.Kind == client.Added && event.Membership.AnySource() {
				log.Println(event.Membership.Interface, "wants", event.Membership.Group)
			}
		}
		return nil
	})
	log.Println(err)
}
