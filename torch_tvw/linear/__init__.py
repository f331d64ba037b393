"""Linear models from matrices: the problem, its settings, the fit, the model, the estimators."""
