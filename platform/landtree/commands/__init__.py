"""One function per command. They join the other packages."""
