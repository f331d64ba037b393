"""One run of `tvw train`: options, job, folder, checkpoints, curves and summary."""
