"""Reads and writes the metadata of files: spherical tags, HDR10, GPS, EXIF and XMP."""
