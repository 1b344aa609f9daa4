"""Decoders, which turn a backbone's feature maps into one."""
