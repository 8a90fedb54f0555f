# make build       the static bin/mld-agent and bin/mld-conformance
# make test        test-unit, test-netns and test-guest; installs what they need
# make bench-frr   join delay with pim6d in the guest; BENCH picks cases, as in BENCH=Join/groups=0
# make lint        golangci-lint, go vet and buf lint
# make soak        a long, seeded mix of churn, flaps, reloads and restarts in the guest
# make generate    the Go code of the API
#
# PKG, RUN and TESTFLAGS pick tests: make test-netns PKG=./internal/netlab RUN=Tap TESTFLAGS=-v

include tools/versions.mk

PKG     ?= ./...
BENCH   ?= .
VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo devel)

TOOLS      := bin/tools
GENERATORS := $(TOOLS)/buf $(TOOLS)/protoc-gen-go $(TOOLS)/protoc-gen-go-grpc
RUNTESTS    = go run ./tools/runtests -run '$(value RUN)' -flags '$(value TESTFLAGS)'

export CGO_ENABLED      := 0
export MLD_AGENT_BINARY := $(CURDIR)/bin/mld-agent

.PHONY: soak build test test-unit test-netns test-guest bench-frr guest-runner lint generate check-generated clean

build:
	go build -ldflags '-X main.version=$(VERSION)' -o bin/ ./cmd/...

test: test-unit test-netns test-guest

test-unit:
	$(RUNTESTS) unit $(PKG)

test-netns: build
	$(RUNTESTS) netns $(PKG)

test-guest: build guest-runner
	$(RUNTESTS) guest $(PKG)

bench-frr: build guest-runner
	$(TOOLS)/guest -prepare
	go test -tags guest -exec '$(CURDIR)/$(TOOLS)/guest' -run '^$$' -bench '$(value BENCH)' -benchtime 15x -timeout 15m ./test/frr

SOAK_ROUNDS ?= 20
SOAK_SEED   ?= 1
soak: build guest-runner
	MLD_SOAK_ROUNDS=$(SOAK_ROUNDS) MLD_SOAK_SEED=$(SOAK_SEED) MLD_GUEST_TIMEOUT=2h \
		go run ./tools/runtests -flags '-v -timeout 2h' guest ./test/soak

guest-runner:
	go build -o $(TOOLS)/guest ./tools/guest

lint: $(TOOLS)/golangci-lint $(TOOLS)/buf
	$(TOOLS)/golangci-lint run --allow-parallel-runners $(PKG)
	go vet -tags netns,guest $(PKG)
	$(TOOLS)/buf lint

generate: $(GENERATORS)
	$(TOOLS)/buf generate

check-generated: $(GENERATORS)
	rm -rf bin/_generated
	$(TOOLS)/buf generate --output bin/_generated
	@diff -ru --exclude='*.proto' --exclude=doc.go --exclude='*_test.go' api/proto bin/_generated/api/proto || \
		{ echo 'The generated code is out of date: run make generate.' >&2; exit 1; }
	rm -rf bin/_generated

clean:
	rm -rf bin

$(GENERATORS) $(TOOLS)/golangci-lint: tools/versions.mk
	GOBIN='$(CURDIR)/$(TOOLS)' go install $(TOOL_$(@F))
	@touch $@
