"""One run of `tvw train`: options, plan, engine under an overseer, results, folder."""
