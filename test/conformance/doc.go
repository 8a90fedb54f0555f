// Package conformance runs mld-conformance against the agent, and shows that it can fail.
package conformance
