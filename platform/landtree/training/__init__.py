"""Training a model in plain torch, the same on one worker and on many. `launch` starts the workers."""
