"""Reading and writing file formats, through GDAL where it can."""
