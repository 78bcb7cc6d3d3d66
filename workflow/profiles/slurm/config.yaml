# Needs the extra: pip install ".[slurm]". Add your site's partition and account below.
executor: slurm
jobs: 50
# Memory and runtime are multiplied by the attempt, and training resumes from its checkpoint.
retries: 2
rerun-incomplete: true
keep-going: true
latency-wait: 60
# squeue can wait for ever on a job that has left the queue, but sacct needs accounting.
__use_yte__: true
__definitions__:
  - from subprocess import getstatusoutput
?if getstatusoutput("sacct --noheader --allocations --jobs 1")[0]:
  slurm-status-command: squeue
# default-resources:
#   slurm_partition: gpu
#   slurm_account: my_project
