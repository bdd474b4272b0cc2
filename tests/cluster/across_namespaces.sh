#!/bin/bash
# Run `parenkf ARGUMENTS` on three hosts that share nothing but files and TCP. It needs root, iproute2 and [mpich].
set -euo pipefail
[[ ${IN_NAMESPACE:-} ]] || IN_NAMESPACE=1 exec unshare --net --mount "$0" "$@"
mkdir -p /run/netns
mount -t tmpfs none /run/netns
ip link set lo up
ip link add hub type bridge
ip address add 10.77.0.254/24 dev hub
ip link set hub up
for k in 1 2 3; do
    ip netns add "10.77.0.$k"
    ip link add "port$k" type veth peer name eth0 netns "10.77.0.$k"
    ip link set "port$k" master hub up
    ip -n "10.77.0.$k" address add "10.77.0.$k/24" dev eth0
    ip -n "10.77.0.$k" link set eth0 up
    ip -n "10.77.0.$k" link set lo up
done

# In the place of ssh. Each host also gets its own name and shared memory.
login=$(mktemp)
trap 'rm "$login"' EXIT
cat >"$login" <<'LOGIN'
#!/bin/bash
host=$1
shift
exec ip netns exec "$host" unshare --uts --ipc bash -c "hostname $host; mount -t tmpfs none /dev/shm; $*"
LOGIN
chmod +x "$login"
UCX_TLS=tcp,self FI_PROVIDER=tcp mpiexec -launcher rsh -launcher-exec "$login" -localhost 10.77.0.254 \
    -hosts 10.77.0.1,10.77.0.2,10.77.0.3 -n 3 parenkf "$@"
ip -statistics link show port1 | sed -n 3,4p
