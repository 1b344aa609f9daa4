"""The workspace, files here and in object storage, progress, and starting or joining Ray."""
