"""Watch and steer a source while it plays, in a desktop window or in a browser.

A `Session` holds what all viewers share: playback and controls. Each window or page has a
`Viewport` on it, which gives a `RenderState` to a `PreviewRenderer`. `window/` and `web/` only turn
input events into calls of the viewport, and show the pictures.
"""
