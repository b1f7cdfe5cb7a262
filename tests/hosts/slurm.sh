#!/bin/bash
# A real Slurm on the hosts of hosts.sh: the controller on the head, and one slurmd on each of node1 and node2.
#   hosts.sh up 2; slurm.sh up
#   slurm.sh run sbatch --nodes=2 jobs/requeue.sbatch job.toml      (any Slurm command, on the head)
#   hosts.sh down                                                   (ends the daemons with their hosts)
set -eu
STATE=${STATE:-$SHARED/.hosts}
hosts=$(dirname "$(realpath "$0")")/hosts.sh
export SLURM_CONF=$STATE/slurm/slurm.conf
start() {  # Each host has its own munge socket, in its own /tmp, and all have one key.
    "$hosts" on "$1" bash -ec 'mkdir -p /tmp/munge /tmp/slurmd; install -m 400 "$0/munge.key" /tmp/munge/key
        munged --force --key-file /tmp/munge/key --socket /tmp/munge/socket --pid-file /tmp/munge/pid \
            --log-file /tmp/munge/log --seed-file /tmp/munge/seed; "$1"' "$STATE/slurm" "$2" </dev/null
}
case $1 in
up)
    mkdir -p "$STATE/slurm/state"
    head -c 128 /dev/urandom >"$STATE/slurm/munge.key"
    cat >"$SLURM_CONF" <<END
ClusterName=test
SlurmctldHost=head
SlurmUser=root
AuthInfo=socket=/tmp/munge/socket,cred_expire=10
StateSaveLocation=$STATE/slurm/state
SlurmdSpoolDir=/tmp/slurmd
SlurmctldPidFile=/tmp/slurmctld.pid
SlurmdPidFile=/tmp/slurmd.pid
SlurmctldLogFile=$STATE/slurm/head.log
SlurmdLogFile=$STATE/slurm/%n.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=2,batch_sched_delay=0
MailProg=/bin/true
ReturnToService=2
KillWait=10
SlurmdTimeout=10
NodeName=node[1-2] CPUs=2
PartitionName=all Nodes=ALL Default=YES State=UP
END
    echo CgroupPlugin=cgroup/v1 >"$STATE/slurm/cgroup.conf"  # None is used, but slurmd stops if it cannot tell which.
    start head slurmctld; start node1 slurmd; start node2 slurmd ;;
node) start "$2" slurmd ;;
run) shift; exec "$hosts" on head "$@" ;;
esac
