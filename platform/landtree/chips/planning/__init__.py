"""From a job's images and labels to a plan of its chips."""
