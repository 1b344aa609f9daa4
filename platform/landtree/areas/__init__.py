"""The area of each class on a map, corrected for the map's errors."""
