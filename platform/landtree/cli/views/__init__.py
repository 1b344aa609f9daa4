"""The commands' results, printed for people. The console interprets no markup, so class names stay text."""
