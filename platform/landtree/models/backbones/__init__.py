"""The backbones that timm lacks, a file each."""
