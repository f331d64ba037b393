"""What users hold: estimators, models and their metrics, `polish` and `suggest_settings`."""
