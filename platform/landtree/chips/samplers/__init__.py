"""Samplers choose the training chips of each epoch. Each has a file here, and `train.sampling` names one."""
