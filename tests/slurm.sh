#!/usr/bin/env bash
# Runs a command beside a one-node Slurm that listens on the loopback address only, and then stops that Slurm.
# Needs root, and Debian's slurmctld, slurmd, slurm-client and munge. Usage: tests/slurm.sh tests/run.sh -k slurm
set -euo pipefail
folder=$(mktemp -d) daemons=()
stop() {
  scancel --user root 2>/dev/null || true
  kill "${daemons[@]}" 2>/dev/null || true
  wait
  rm -rf "$folder"
}
chmod 755 "$folder" && mkdir "$folder"/{state,spool}
export SLURM_CONF=$folder/slurm.conf KALDIADAPT_TEST_SLURM=1
trap stop EXIT
cat > "$SLURM_CONF" <<CONF
ClusterName=local
SlurmctldHost=localhost(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket=$folder/munge.socket
StateSaveLocation=$folder/state
SlurmdSpoolDir=$folder/spool
SlurmctldPidFile=$folder/slurmctld.pid
SlurmdPidFile=$folder/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=$(nproc) RealMemory=8000
PartitionName=local Nodes=localhost Default=YES State=UP
CONF
mungekey --keyfile "$folder/munge.key"
start() { "$@" > "$folder/$1.log" 2>&1 & daemons+=($!); }
start munged --foreground --force --key-file "$folder/munge.key" --socket "$folder/munge.socket" \
  --pid-file "$folder/munge.pid" --seed-file "$folder/munge.seed"
for _ in $(seq 50); do [ -S "$folder/munge.socket" ] || sleep 0.1; done
start slurmctld -D
start slurmd -D -N localhost
is_up() { [ "$(sinfo --noheader --format %t 2>/dev/null)" = idle ]; }
for _ in $(seq 30); do is_up || sleep 1; done
is_up || { tail "$folder"/*.log >&2; echo "$0: Slurm did not start." >&2; exit 1; }
"$@"
