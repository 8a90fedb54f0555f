package frrlab

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"time"
)

// Run gives pim6d the commands in one privileged vty session, and returns their output. It stops at
// the first that fails. It shares no code with the feed, whose work it is used to judge.
func (r *Router) Run(commands ...string) (string, error) {
	conn, err := net.Dial("unix", r.VTYPath())
	if err != nil {
		return "", err
	}
	defer conn.Close()
	replies := bufio.NewReader(conn)
	var output strings.Builder
	for _, command := range slices.Concat([]string{"enable"}, commands) {
		text, err := exchange(conn, replies, command)
		output.WriteString(text)
		if err != nil {
			return output.String(), fmt.Errorf("pim6d: %s: %w", command, err)
		}
	}
	return output.String(), nil
}

// Configure enters lines in configuration mode, each as a commit of its own.
func (r *Router) Configure(lines ...string) error {
	_, err := r.Run(slices.Concat([]string{"configure terminal"}, lines, []string{"end"})...)
	return err
}

// Show decodes the output of a command such as "show ipv6 pim join json" into result.
func (r *Router) Show(command string, result any) error {
	output, err := r.Run(command)
	if err != nil {
		return err
	}
	if err := json.Unmarshal([]byte(output), result); err != nil {
		return fmt.Errorf("pim6d: %s: %w in %q", command, err, output)
	}
	return nil
}

// exchange sends one command. A reply is text, three NULs and a status.
func exchange(conn net.Conn, replies *bufio.Reader, command string) (string, error) {
	if err := conn.SetDeadline(time.Now().Add(patience)); err != nil {
		return "", err
	}
	if _, err := io.WriteString(conn, command+"\x00"); err != nil {
		return "", err
	}
	text, err := replies.ReadString(0)
	if err != nil {
		return text, err
	}
	text = strings.TrimSuffix(text, "\x00")
	var trailer [3]byte
	if _, err := io.ReadFull(replies, trailer[:]); err != nil {
		return text, err
	}
	if status := trailer[2]; status != 0 {
		return text, fmt.Errorf("status %d: %s", status, strings.TrimSpace(text))
	}
	return text, nil
}
