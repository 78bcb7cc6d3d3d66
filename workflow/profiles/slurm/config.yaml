# Needs the extra: pip install ".[slurm]". Add your site's partition and account below.
executor: slurm
jobs: 50
# Memory and runtime are multiplied by the attempt, and training resumes from its checkpoint.
retries: 2
rerun-incomplete: true
keep-going: true
latency-wait: 60
# squeue works on every cluster; sacct needs accounting.
slurm-status-command: squeue
# default-resources:
#   slurm_partition: gpu
#   slurm_account: my_project
