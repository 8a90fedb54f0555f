// Package host prepares the developer's machine for the tests.
package host

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
)

// AsRoot returns a command that runs argv as root, through sudo if need be. The command sees the
// MLD_* and proxy variables of this process either way.
func AsRoot(argv ...string) *exec.Cmd {
	if os.Geteuid() != 0 {
		argv = slices.Concat([]string{"sudo", "env"}, Environ("MLD_", "http_proxy=", "https_proxy=", "no_proxy="), argv)
	}
	return exec.Command(argv[0], argv[1:]...)
}

// Environ returns the entries of the environment that start with one of the prefixes.
func Environ(prefixes ...string) []string {
	return slices.DeleteFunc(os.Environ(), func(entry string) bool {
		return !slices.ContainsFunc(prefixes, func(prefix string) bool { return strings.HasPrefix(entry, prefix) })
	})
}

// Output runs cmd and returns its standard output. An error quotes all that the command printed.
func Output(cmd *exec.Cmd) (string, error) {
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	stdout, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s: %w\n%s%s", cmd, err, stdout, &stderr)
	}
	return string(stdout), nil
}

// Need names a program or an absolute path, and the Debian package that provides it.
type Need struct{ File, Package string }

func (n Need) met() bool {
	_, searchErr := exec.LookPath(n.File)
	_, statErr := os.Stat(n.File)
	return searchErr == nil || strings.HasPrefix(n.File, "/") && statErr == nil
}

// Install installs the packages of the needs that are not met.
func Install(needs ...Need) error {
	var missing []string
	for _, need := range needs {
		if !need.met() {
			missing = append(missing, need.Package)
		}
	}
	if len(missing) == 0 {
		return nil
	}
	list := strings.Join(missing, ", ")
	if _, err := exec.LookPath("apt-get"); err != nil {
		return fmt.Errorf("this machine has no apt-get: install its equivalents of the Debian packages %s", list)
	}
	fmt.Fprintln(os.Stderr, "installing", list)
	apt := []string{"env", "DEBIAN_FRONTEND=noninteractive", "apt-get", "-o", "DPkg::Lock::Timeout=300"}
	// One unreachable third-party source fails the update, yet need not stop the install.
	_, updateErr := Output(AsRoot(slices.Concat(apt, []string{"update"})...))
	if _, err := Output(AsRoot(slices.Concat(apt, []string{"install", "-y", "--no-install-recommends"}, missing)...)); err != nil {
		return fmt.Errorf("install %s: %w", list, errors.Join(updateErr, err))
	}
	return nil
}
