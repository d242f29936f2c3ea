"""Hyper-parameters chosen by the gradient of an out-of-sample loss."""
