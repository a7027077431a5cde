"""Training whole models as steps of jobs, for `bic` and `train-mono`."""
