package daemon

import "context"

type observers struct{}

func (d *daemon) openObservers(context.Context) error { return nil }

func (d *daemon) serveObservers(context.Context) error { return nil }

func (d *daemon) announceReady() { d.Log.Info("ready") }

func (d *daemon) closeObservers() {}
