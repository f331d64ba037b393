"""One run of `tvw train`: options, inputs, folder, checkpoints, curves and summary."""
