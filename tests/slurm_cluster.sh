#!/usr/bin/env bash
# slurm_cluster.sh FOLDER COMMAND...: run COMMAND on a one-node cluster with one fake GPU.
# Start it in new network, mount and PID namespaces: the daemons listen on every address, and
# ending the PID namespace stops whatever they started.
set -euo pipefail
state=$1/cluster
shift
mkdir -p "$state"/{etc,controller,node,bin}

ip link set lo up
ip address add 127.0.0.2/8 dev lo
mount --bind "$state/etc" /etc/slurm # the job-step plugin drops SLURM_CONF
mount -t tmpfs tmpfs /run
mkdir -m 755 /run/munge
mknod /run/gpu0 c 1 3

node=$(hostname -s)
echo "Name=gpu Type=fake File=/run/gpu0" >/etc/slurm/gres.conf
cat >/etc/slurm/slurm.conf <<CONF
ClusterName=test
SlurmctldHost=$node(127.0.0.1)
SlurmUser=root
StateSaveLocation=$state/controller
SlurmdSpoolDir=$state/node
SlurmctldLogFile=$state/controller.log
SlurmdLogFile=$state/node.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
MinJobAge=3600
GresTypes=gpu
NodeName=$node NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000 Gres=gpu:fake:1
PartitionName=main Nodes=ALL Default=YES State=UP
CONF

mungekey --create --keyfile /run/munge/key
munged --force --key-file /run/munge/key --log-file "$state/munge.log" --seed-file /run/munge/seed
slurmctld
slurmd
timeout 60 bash -c 'until [ "$(sinfo --noheader --format=%t)" = idle ]; do sleep 1; done'

# Record each submission on its way to the real sbatch.
printf '#!/bin/sh\necho "$*" | tr -d "\\n" >>"%s"\necho >>"%s"\nexec %s "$@"\n' \
  "$state/sbatch.log" "$state/sbatch.log" "$(command -v sbatch)" >"$state/bin/sbatch"
chmod +x "$state/bin/sbatch"
PATH=$state/bin:$PATH "$@"
