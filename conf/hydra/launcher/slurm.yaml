# One Slurm task a job; needs the extra `slurm`. Set tracking.uri to an MLflow server.
defaults:
  - submitit_slurm

cpus_per_task: 2
mem_gb: 4
timeout_min: 60
# A job that runs out of time is queued again, and resumes from the stage cache.
max_num_timeout: 3
