"""Users' own methods, backbones and other parts: loading their modules, and finding parts by name."""
