#!/bin/sh
# The file-based cycle:  chain.sh CONFIG [--print] [--cycles K] [--set KEY=VALUE ...]
# Each forecast is a job array over the members, and each analysis an MPI job that waits for it.
# After a failure run this again: it submits only what is missing.
exec parenkf submit --ranks "${RANKS:-4}" --forecast-option=--time=30 --analysis-option=--time=30 "$@"
