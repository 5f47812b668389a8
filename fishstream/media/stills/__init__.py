"""The formats of still pictures, each by way of a library that reads it whole."""
