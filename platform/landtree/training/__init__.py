"""The training loop, and the Ray Train driver around it."""
