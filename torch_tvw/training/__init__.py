"""One run of `tvw train`. `run` tells it from start to end."""
