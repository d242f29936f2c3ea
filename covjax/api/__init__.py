"""The verbs: check input, pick device and precision, call the core, put labels back."""
