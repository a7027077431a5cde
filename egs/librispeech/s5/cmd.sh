# The launcher, such as "queue.pl --mem 2G" or "slurm.pl". Left empty, jobs run on this machine.
cmd=
