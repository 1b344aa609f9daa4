"""The workspace, files, progress, and starting or joining Ray."""
