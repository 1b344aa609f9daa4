"""Maps of whole scenes."""
