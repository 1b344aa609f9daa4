"""Backbones: an adapter for timm's models, and a file for each network that timm lacks."""
