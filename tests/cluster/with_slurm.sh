#!/bin/bash
# Run a command beside a one-node SLURM of its own, in a private network and /dev/shm. It needs root.
set -euo pipefail
if ! command -v slurmctld >/dev/null || ! command -v mpiexec.openmpi >/dev/null || ((EUID)); then
    echo "This needs root, and Debian's slurm-wlm, munge, iproute2 and openmpi-bin" >&2
    exit 1
fi
[[ ${IN_NAMESPACE:-} ]] || IN_NAMESPACE=1 exec unshare --net --mount "$0" "$@"
mount -t tmpfs -o size=1g tmpfs /dev/shm # a container's own is too small for several MPI jobs at once
ip link set lo up
ip address add 127.0.0.2/8 dev lo # with one address alone, the daemons resolve none

run=$(mktemp -d)
chmod 755 "$run"
export SLURM_CONF=$run/slurm.conf
stop() {
    scancel --user=root || true
    cat "$run"/*.pid | xargs kill
    sleep 1
    rm -rf "$run"
}
trap stop EXIT

cat >"$SLURM_CONF" <<CONF
ClusterName=parenkf
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4 RealMemory=8000
PartitionName=all Nodes=localhost Default=YES
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$run/munge.socket,cred_expire=5
StateSaveLocation=$run
SlurmdSpoolDir=$run
SlurmctldPidFile=$run/controller.pid
SlurmdPidFile=$run/node.pid
SlurmdParameters=config_overrides
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SchedulerParameters=sched_interval=1,batch_sched_delay=0
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
MpiDefault=pmi2
CONF
mungekey --create --keyfile="$run/munge.key"
munged --key-file="$run/munge.key" --socket="$run/munge.socket" --pid-file="$run/munge.pid" \
    --log-file="$run/munge.log" --seed-file="$run/munge.seed"
slurmctld -c
slurmd -N localhost
for _ in {1..60}; do
    [[ $(sinfo --noheader --format=%T) == idle ]] && break
    sleep 0.5
done
"$@"
