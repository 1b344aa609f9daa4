"""One function for each command. They join the other packages, and are the public API of `landtree`."""
