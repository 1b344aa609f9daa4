"""Files on disk, in S3 and on the web, and the workspace that holds what landtree writes."""
