PEERS += .peers/collector

.peers/collector: $(addprefix tests/real_peers/collector/,go.mod main.go)
	cd $(<D) && $(GO_BUILD) -o $(abspath $@) .

# For benchmarks/fleet.py, which measures the Collector's CPU time.
.peers/collector-optimised: $(addprefix tests/real_peers/collector/,go.mod main.go)
	cd $(<D) && CGO_ENABLED=0 go build -buildvcs=false -o $(abspath $@) .
