"""The command line. Each command parses its arguments, calls the function of the same name, and prints the result.

`landtree --help` imports every module that defines commands. These therefore import views, and all else that is
slow to load, inside their functions.
"""
