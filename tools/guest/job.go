package main

import (
	"debug/elf"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/mld-agent/mld-agent/tools/internal/host"
)

// Paths in the initramfs. The programs keep their path on the guest's disk.
const (
	initPath     = "/init"
	jobPath      = "/job.json"
	modulesPath  = "/modules"
	programsPath = "/programs"
)

// job tells the guest's init what to run.
type job struct {
	Args, Env       []string
	Dir, Repository string
}

// message is what the guest sends to the runner. The first is empty and shows that it has booted; the last
// has Exited set.
type message struct {
	Stdout, Stderr []byte
	Exited         bool
	Status         int
}

func newJob(args []string) (*job, error) {
	dir, err := os.Getwd()
	if err != nil {
		return nil, err
	}
	repository := dir
	for !exists(filepath.Join(repository, "go.mod")) {
		if repository = filepath.Dir(repository); repository == "/" {
			return nil, fmt.Errorf("%s is not inside a Go module: run this from the repository", dir)
		}
	}
	if strings.HasSuffix(args[0], ".test") && exists(args[0]) && !isStaticProgram(args[0]) {
		return nil, fmt.Errorf("%s is not a static program: build it with CGO_ENABLED=0 and without -race", args[0])
	}
	return &job{Args: slices.Clone(args), Env: host.Environ("MLD_"), Dir: dir, Repository: repository}, nil
}

// writeInitramfs packs the job, the boot modules and this program, as init, into the file archive.
func (j *job) writeInitramfs(img image, archive string) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	if !isStaticProgram(self) {
		return errors.New("the runner is also the guest's init, so it must be built with CGO_ENABLED=0")
	}
	tree := archive + ".d"
	defer os.RemoveAll(tree)
	if err := os.MkdirAll(tree+programsPath, 0o755); err != nil {
		return err
	}
	if err := j.takeProgramsAlong(tree); err != nil {
		return err
	}
	encoded, err := json.Marshal(j)
	if err != nil {
		return err
	}
	err = errors.Join(
		os.WriteFile(tree+jobPath, encoded, 0o600),
		copyFile(self, tree+initPath),
		os.CopyFS(tree+modulesPath, os.DirFS(img.modules())),
	)
	if err != nil {
		return err
	}
	var names strings.Builder
	err = fs.WalkDir(os.DirFS(tree), ".", func(name string, _ fs.DirEntry, err error) error {
		names.WriteString(name + "\x00")
		return err
	})
	if err != nil {
		return err
	}
	cpio := exec.Command("cpio", "--create", "--null", "--format=newc", "--owner=0:0", "--file", archive)
	cpio.Dir, cpio.Stdin = tree, strings.NewReader(names.String())
	_, err = host.Output(cpio)
	return err
}

// takeProgramsAlong copies into tree the static programs that the command and the environment
// name, and points the job at the copies. They may lie outside the repository, and start faster so.
func (j *job) takeProgramsAlong(tree string) error {
	var errs []error
	take := func(index int, path string) string {
		if !strings.Contains(path, "/") || !isStaticProgram(path) {
			return path
		}
		inGuest := filepath.Join(programsPath, strconv.Itoa(index), filepath.Base(path))
		errs = append(errs, os.Mkdir(filepath.Dir(tree+inGuest), 0o755), copyFile(path, tree+inGuest))
		return inGuest
	}
	j.Args[0] = take(0, j.Args[0])
	for n, entry := range j.Env {
		name, value, _ := strings.Cut(entry, "=")
		j.Env[n] = name + "=" + take(n+1, value)
	}
	return errors.Join(errs...)
}

func isStaticProgram(path string) bool {
	program, err := elf.Open(path)
	if err != nil {
		return false
	}
	defer program.Close()
	return !slices.ContainsFunc(program.Progs, func(p *elf.Prog) bool { return p.Type == elf.PT_INTERP })
}

// copyFile makes an executable copy.
func copyFile(from, to string) error {
	source, err := os.Open(from)
	if err != nil {
		return err
	}
	defer source.Close()
	target, err := os.OpenFile(to, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o755)
	if err != nil {
		return err
	}
	_, err = io.Copy(target, source)
	return errors.Join(err, target.Close())
}
