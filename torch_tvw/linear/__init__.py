"""Linear models from matrices: settings, kernels, the two engines, the model, the estimators."""
