"""Passes a source's audio, subtitles and metadata into an output. Start at `stream_map.py`."""
