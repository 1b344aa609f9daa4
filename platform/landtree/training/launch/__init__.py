"""Starting a run: in this process, in reused actors, or on Ray Train."""
